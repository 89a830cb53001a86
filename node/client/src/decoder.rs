//! Cuts a server's bytes into replies, in either protocol.
//!
//! The decoder keeps its place between calls, so a long reply costs the same however many reads bring it.
//! It takes no byte beyond the end of a reply, since a snapshot may follow. Memory grows with the bytes that
//! have come, never with a length that the server claims.

use keyfleet_resp::parse_integer;

use crate::{DecodeError, Reply};

/// The first byte of each type of value.
const TYPE_BYTES: &[u8] = b"+-:_#,($!=*~>%|";
const LINE_END: &[u8] = b"\r\n";

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// One whole reply.
    pub reply_bytes: usize,
    /// One bulk string.
    pub string_bytes: usize,
    /// A status, an error, a number or a length, with its line end.
    pub line_bytes: usize,
    /// Arrays, sets and maps within each other.
    pub depth: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self::of_size(1 << 30);

    /// Allows any reply of up to this many bytes, if it is nested no deeper than a `Frame` can be.
    pub const fn of_size(reply_bytes: usize) -> Self {
        Self { reply_bytes, string_bytes: usize::MAX, line_bytes: usize::MAX, depth: 128 }
    }
}

#[derive(Clone, Copy)]
enum State {
    /// Within the line that begins at this position of the reply.
    Line { start: usize },
    /// Within a bulk string. The count includes its line end.
    String { missing_bytes: usize },
}

pub struct Decoder {
    limits: Limits,
    /// What has come of the current reply.
    bytes: Vec<u8>,
    state: State,
    /// How many values each unfinished aggregate still lacks. The innermost is the last.
    missing_values: Vec<usize>,
}

impl Decoder {
    pub fn new(limits: Limits) -> Self {
        Self { limits, bytes: Vec::new(), state: State::Line { start: 0 }, missing_values: Vec::new() }
    }

    /// Whether a reply has begun and not ended.
    pub fn is_within_reply(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// Takes bytes off the front of `input` until a reply ends. `None` means that it took them all and needs more.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Reply>, DecodeError> {
        while !input.is_empty() {
            let has_value_ended = match self.state {
                State::Line { start } => self.continue_line(input, start)?,
                State::String { missing_bytes } => self.continue_string(input, missing_bytes)?,
            };
            if has_value_ended && self.count_value() {
                self.state = State::Line { start: 0 };
                return Reply::new(std::mem::take(&mut self.bytes)).map(Some);
            }
        }
        Ok(None)
    }

    /// Returns whether a value has ended.
    fn continue_line(&mut self, input: &mut &[u8], start: usize) -> Result<bool, DecodeError> {
        // Another protocol is refused at its first byte, since it might never send a line end.
        if self.bytes.len() == start && !TYPE_BYTES.contains(&input[0]) {
            return Err(DecodeError::Malformed);
        }
        let newline = memchr::memchr(b'\n', input);
        let count = newline.map_or(input.len(), |position| position + 1);
        if self.bytes.len() - start + count > self.limits.line_bytes {
            return Err(DecodeError::LineTooLong(self.limits.line_bytes));
        }
        self.take(input, count)?;
        if newline.is_none() {
            return Ok(false);
        }
        self.state = State::Line { start: self.bytes.len() };
        self.end_line(start)
    }

    /// Returns whether the line is a whole value, and not the header of one.
    fn end_line(&mut self, start: usize) -> Result<bool, DecodeError> {
        let text = self.bytes[start + 1..].strip_suffix(LINE_END).ok_or(DecodeError::Malformed)?;
        let length =
            || parse_integer(text).and_then(|length| usize::try_from(length).ok()).ok_or(DecodeError::Malformed);
        match self.bytes[start] {
            b'$' | b'*' if text == b"-1" => Ok(true),
            b'$' | b'!' | b'=' => self.begin_string(length()?).map(|()| false),
            b'*' | b'~' | b'>' => self.begin_aggregate(length()?),
            b'%' => self.begin_aggregate(length()?.saturating_mul(2)),
            // Attributes are a map, and then the value that they describe.
            b'|' => self.begin_aggregate(length()?.saturating_mul(2).saturating_add(1)),
            _ => Ok(true),
        }
    }

    fn begin_string(&mut self, length: usize) -> Result<(), DecodeError> {
        if length > self.limits.string_bytes {
            return Err(DecodeError::StringTooLong(self.limits.string_bytes));
        }
        self.state = State::String { missing_bytes: length.saturating_add(LINE_END.len()) };
        Ok(())
    }

    /// Returns whether the aggregate is whole already, because it is empty.
    fn begin_aggregate(&mut self, values: usize) -> Result<bool, DecodeError> {
        if self.missing_values.len() >= self.limits.depth {
            return Err(DecodeError::TooDeep(self.limits.depth));
        }
        if values > 0 {
            self.missing_values.push(values);
        }
        Ok(values == 0)
    }

    /// Returns whether the string has ended.
    fn continue_string(&mut self, input: &mut &[u8], missing_bytes: usize) -> Result<bool, DecodeError> {
        let count = missing_bytes.min(input.len());
        self.take(input, count)?;
        if count < missing_bytes {
            self.state = State::String { missing_bytes: missing_bytes - count };
            return Ok(false);
        }
        self.state = State::Line { start: self.bytes.len() };
        Ok(true)
    }

    /// Counts a value that has ended, and each aggregate that ends with it. Returns whether the reply has ended.
    fn count_value(&mut self) -> bool {
        while let Some(missing) = self.missing_values.last_mut() {
            *missing -= 1;
            if *missing > 0 {
                return false;
            }
            self.missing_values.pop();
        }
        true
    }

    fn take(&mut self, input: &mut &[u8], count: usize) -> Result<(), DecodeError> {
        if self.bytes.len() + count > self.limits.reply_bytes {
            return Err(DecodeError::TooLarge(self.limits.reply_bytes));
        }
        let (taken, rest) = input.split_at(count);
        self.bytes.extend_from_slice(taken);
        *input = rest;
        Ok(())
    }
}
