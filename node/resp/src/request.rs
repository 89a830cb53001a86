//! Cutting a client's bytes into requests.
//!
//! ```text
//! *2\r\n$3\r\nGET\r\n$1\r\nk\r\n        or, inline:        GET k\r\n
//! ```
//!
//! Arguments stay where they were read. The buffer grows with the bytes that arrive, never with a
//! length that a client claims, and no byte is parsed twice however a request is cut up. A large
//! argument is left out of the buffer, and has one of its own.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::large::{Incoming, LARGE_ARGUMENT_BYTES};
use crate::number::parse_integer;
use crate::pieces::{Insert, Piece, interleave};
use crate::reply::{write_bulk, write_header};
use crate::words::Words;

/// The longest inline request, and the longest line that carries a length.
const MAX_LINE_BYTES: usize = 64 * 1024;
const READ_BYTES: usize = 16 * 1024;
/// A read stops this far past a long argument. What follows it is moved, and may be another such.
const LOOKAHEAD_BYTES: usize = 512;
/// The length in the span of a large argument, which no buffer can reach.
const LARGE_SPAN_BYTES: usize = isize::MAX as usize;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
const UNAUTHENTICATED_MAX_ARGUMENTS: i64 = 10;
const UNAUTHENTICATED_MAX_BULK_BYTES: usize = 16 * 1024;

pub type Arguments<'a> = SmallVec<[&'a [u8]; 8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("too big bulk count string")]
    BulkLengthTooLong,
    #[error("invalid bulk length")]
    InvalidBulkLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
}

#[derive(Clone, Copy)]
pub struct ReadLimits {
    pub max_bulk_bytes: usize,
    /// Until it has logged in, a client may send only small requests.
    pub is_authenticated: bool,
}

impl ReadLimits {
    /// For a primary's stream or a file, which were checked when they were made.
    pub const TRUSTED: Self = Self { max_bulk_bytes: isize::MAX as usize / 2, is_authenticated: true };
}

/// It has no arguments if it is a blank line or an empty array, which get no reply.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    buffer: &'a [u8],
    spans: &'a [Range<usize>],
    raw: &'a Range<usize>,
    /// The large arguments of all waiting requests.
    large: &'a [Insert],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn argument(self, index: usize) -> Option<&'a [u8]> {
        Some(self.at(self.spans.get(index)?))
    }

    #[inline]
    pub fn arguments(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.spans.iter().map(move |span| self.at(span))
    }

    /// The arguments that have a buffer of their own.
    pub fn large_arguments(self) -> impl Iterator<Item = &'a Arc<Vec<u8>>> {
        self.inserts().iter().map(|insert| &insert.bytes)
    }

    /// The bytes that the request took.
    pub fn raw(self) -> impl Iterator<Item = Piece<'a>> + Clone {
        interleave(&self.buffer[..self.raw.end], self.raw.start, self.inserts())
    }

    #[inline]
    fn at(self, span: &Range<usize>) -> &'a [u8] {
        self.buffer.get(span.clone()).unwrap_or_else(|| large_at(self.large, span.start))
    }

    fn inserts(self) -> &'a [Insert] {
        let first = self.large.partition_point(|insert| insert.at < self.raw.start);
        let end = self.large.partition_point(|insert| insert.at < self.raw.end);
        &self.large[first..end]
    }
}

#[cold]
fn large_at(large: &[Insert], at: usize) -> &[u8] {
    &large[large.partition_point(|insert| insert.at < at)].bytes
}

struct Parsed {
    spans: Range<usize>,
    raw: Range<usize>,
}

#[derive(Default)]
pub struct RequestReader {
    buffer: Vec<u8>,
    filled: usize,
    /// Where parsing goes on.
    position: usize,
    /// Where the request that is being parsed starts, in the buffer and among the spans.
    request_start: (usize, usize),
    arguments_left: usize,
    /// How far past `position` the argument that is on its way ends, if it is long.
    long_argument_end: Option<usize>,
    incoming: Option<Box<Incoming>>,
    large: Vec<Insert>,
    spans: Vec<Range<usize>>,
    parsed: VecDeque<Parsed>,
}

impl RequestReader {
    /// Room to read into. Report what was read with [`Self::advance`].
    pub fn spare(&mut self) -> &mut [u8] {
        if self.is_reading_large() {
            return self.incoming.as_mut().expect("it is being read").spare();
        }
        self.discard_used();
        if self.buffer.len() - self.filled < READ_BYTES / 2 {
            self.buffer.resize(self.filled + READ_BYTES.max(self.filled / 2), 0);
        }
        let end = self.long_argument_end.map(|end| self.position + end).filter(|end| *end > self.filled);
        let end = end.map_or(usize::MAX, |end| end + LOOKAHEAD_BYTES).min(self.buffer.len());
        &mut self.buffer[self.filled..end]
    }

    pub fn advance(&mut self, read_bytes: usize) {
        match &mut self.incoming {
            Some(incoming) if !incoming.is_whole() => incoming.filled += read_bytes,
            _ => self.filled += read_bytes,
        }
        assert!(self.filled <= self.buffer.len());
    }

    #[inline]
    fn is_reading_large(&self) -> bool {
        self.incoming.as_ref().is_some_and(|incoming| !incoming.is_whole())
    }

    /// Whether any waiting request has an argument with a buffer of its own.
    #[inline]
    pub fn has_large_arguments(&self) -> bool {
        !self.large.is_empty()
    }

    fn large_bytes(&self) -> usize {
        self.large.iter().map(|insert| insert.bytes.len()).sum()
    }

    pub fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let spare = self.spare();
            let count = spare.len().min(bytes.len());
            spare[..count].copy_from_slice(&bytes[..count]);
            self.advance(count);
            bytes = &bytes[count..];
        }
    }

    /// The bytes that were received and belong to no finished request.
    pub fn unused_bytes(&self) -> usize {
        let incoming = self.incoming.as_ref().map_or(0, |incoming| incoming.filled);
        self.filled - self.first_unused() + self.large_bytes() + incoming
    }

    fn first_unused(&self) -> usize {
        self.parsed.front().map_or(self.request_start.0, |request| request.raw.start)
    }

    pub fn allocated_bytes(&self) -> usize {
        let incoming = self.incoming.as_ref().map_or(0, |incoming| incoming.allocated_bytes());
        self.buffer.capacity() + self.spans.capacity() * size_of::<Range<usize>>() + self.large_bytes() + incoming
    }

    /// Gives back memory that the unused bytes do not need.
    pub fn shrink(&mut self) {
        self.discard_used();
        self.buffer.truncate(self.filled);
        self.buffer.shrink_to_fit();
        self.spans.shrink_to_fit();
    }

    fn discard_used(&mut self) {
        let (start, first_span) = self.request_start;
        // Moving a long backlog for the sake of a few used bytes would take quadratic time.
        if !self.parsed.is_empty() || start == 0 || self.filled - start > start.max(READ_BYTES) {
            return;
        }
        self.buffer.copy_within(start..self.filled, 0);
        self.spans.drain(..first_span);
        for span in &mut self.spans {
            *span = span.start - start..span.end - start;
        }
        for insert in &mut self.large {
            insert.at -= start;
        }
        self.filled -= start;
        self.position -= start;
        self.request_start = (0, 0);
    }

    /// The number of whole requests that are waiting.
    #[inline]
    pub fn ready(&self) -> usize {
        self.parsed.len()
    }

    /// Parses until `wanted` requests are waiting or the bytes run out. An error is reported only
    /// when no request before it is still waiting, and ends the stream.
    pub fn parse(&mut self, limits: ReadLimits, wanted: usize) -> Result<(), ProtocolError> {
        if self.parsed.is_empty() && self.arguments_left == 0 {
            self.spans.clear();
            self.request_start.1 = 0;
        }
        while self.parsed.len() < wanted && self.position < self.filled {
            match self.parse_one(limits) {
                Ok(true) => {
                    let (start, first_span) =
                        std::mem::replace(&mut self.request_start, (self.position, self.spans.len()));
                    self.parsed.push_back(Parsed { spans: first_span..self.spans.len(), raw: start..self.position });
                }
                Err(error) if self.parsed.is_empty() => return Err(error),
                Ok(false) | Err(_) => break,
            }
        }
        Ok(())
    }

    /// A waiting request; 0 is the oldest.
    #[inline]
    pub fn get(&self, index: usize) -> Option<Request<'_>> {
        let parsed = self.parsed.get(index)?;
        Some(Request {
            buffer: &self.buffer,
            spans: &self.spans[parsed.spans.clone()],
            raw: &parsed.raw,
            large: &self.large,
        })
    }

    /// Finishes with the oldest requests.
    #[inline]
    pub fn pop(&mut self, count: usize) {
        self.parsed.drain(..count);
        if self.has_large_arguments() {
            let first_unused = self.first_unused();
            self.large.retain(|insert| insert.at >= first_unused);
        }
    }

    /// Returns whether a request is now whole. An error leaves the position before its cause.
    #[inline]
    fn parse_one(&mut self, limits: ReadLimits) -> Result<bool, ProtocolError> {
        if self.arguments_left == 0 {
            if self.buffer[self.position] != b'*' {
                return self.parse_inline();
            }
            let Some((count, next)) = self.length_line(ProtocolError::CountTooLong)? else {
                return Ok(false);
            };
            let count = count.filter(|&count| count <= MAX_ARGUMENTS).ok_or(ProtocolError::InvalidCount)?;
            if count > UNAUTHENTICATED_MAX_ARGUMENTS && !limits.is_authenticated {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            self.arguments_left = count.max(0) as usize;
            self.position = next;
        }
        while self.arguments_left > 0 {
            let Some((length, start)) = self.length_line(ProtocolError::BulkLengthTooLong)? else {
                return Ok(false);
            };
            if self.buffer[self.position] != b'$' {
                return Err(ProtocolError::ExpectedBulk(self.buffer[self.position]));
            }
            let length = length.and_then(|length| usize::try_from(length).ok());
            let length =
                length.filter(|&length| length <= limits.max_bulk_bytes).ok_or(ProtocolError::InvalidBulkLength)?;
            if length > UNAUTHENTICATED_MAX_BULK_BYTES && !limits.is_authenticated {
                return Err(ProtocolError::UnauthenticatedBulkLength);
            }
            if length >= LARGE_ARGUMENT_BYTES {
                if !self.parse_large(start, length) {
                    return Ok(false);
                }
            } else if self.filled - start < length + 2 {
                self.long_argument_end = (length >= 2 * READ_BYTES).then(|| start - self.position + length);
                return Ok(false);
            } else {
                self.spans.push(start..start + length);
                self.position = start + length + 2;
            }
            self.long_argument_end = None;
            self.arguments_left -= 1;
        }
        Ok(true)
    }

    /// Returns whether the large argument that starts here is whole, with its line end.
    #[cold]
    fn parse_large(&mut self, start: usize, length: usize) -> bool {
        if self.incoming.is_none() {
            // All of it can be here already, if the client sent it while it was blocked.
            if self.filled - start >= length + 2 {
                self.spans.push(start..start + length);
                self.position = start + length + 2;
                return true;
            }
            let end = self.filled.min(start + length);
            self.incoming = Some(Box::new(Incoming::new(length, &self.buffer[start..end])));
            self.buffer.copy_within(end..self.filled, start);
            self.filled -= end - start;
        }
        let has_line_end = self.filled - start >= 2;
        let Some(incoming) = self.incoming.take_if(|_| has_line_end) else { return false };
        self.large.push(Insert { at: start, bytes: incoming.finish() });
        self.spans.push(start..start + LARGE_SPAN_BYTES);
        self.position = start + 2;
        true
    }

    /// The number after the type byte, if it is one, and where the next line starts.
    #[inline(always)]
    fn length_line(&self, too_long: ProtocolError) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
        let digit = |byte: &u8| i64::from(byte - b'0');
        let rest = &self.buffer[self.position..self.filled];
        let (number, end) = match rest {
            [b'$' | b'*', ones @ b'0'..=b'9', b'\r', _, ..] => (Some(digit(ones)), 2),
            [b'$' | b'*', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
                (Some(digit(tens) * 10 + digit(ones)), 3)
            }
            _ => match long_length_line(rest) {
                Some(found) => found,
                None if rest.len() > MAX_LINE_BYTES && !rest.contains(&b'\r') => return Err(too_long),
                None => return Ok(None),
            },
        };
        Ok(Some((number, self.position + end + 2)))
    }

    #[cold]
    fn parse_inline(&mut self) -> Result<bool, ProtocolError> {
        let rest = &self.buffer[self.position..self.filled];
        let Some(end) = memchr::memchr(b'\n', rest) else {
            return if rest.len() > MAX_LINE_BYTES { Err(ProtocolError::InlineTooLong) } else { Ok(false) };
        };
        let words: Vec<_> =
            Words::new(&rest[..end]).collect::<Result<_, _>>().map_err(|_| ProtocolError::UnbalancedQuotes)?;
        // A word is never longer than its quoted form, so it can take that form's place.
        let mut next = self.position;
        for word in words {
            self.buffer[next..next + word.len()].copy_from_slice(&word);
            self.spans.push(next..next + word.len());
            next += word.len() + 1;
        }
        self.position += end + 1;
        Ok(true)
    }
}

/// The number after the type byte, if it is one, and where the line ends.
#[inline(never)]
fn long_length_line(rest: &[u8]) -> Option<(Option<i64>, usize)> {
    let end = memchr::memchr(b'\r', rest).filter(|end| end + 1 < rest.len())?;
    Some((rest.get(1..end).and_then(parse_integer), end))
}

/// Appends a request in the form that servers read.
#[inline]
pub fn encode_request(out: &mut Vec<u8>, arguments: &[impl AsRef<[u8]>]) {
    write_header(out, b'*', arguments.len() as i64);
    for argument in arguments {
        write_bulk(out, argument.as_ref());
    }
}
