//! Lua values and command replies, each as one line of bounded length.

use keyfleet_resp::{DoubleText, Frame};

use crate::raw::{Index, Kind, Raise, Stack};

/// A table can hold itself.
const MAX_DEPTH: usize = 10;

/// Once it is full, the rest of a value is not even visited.
pub(super) struct Text {
    bytes: Vec<u8>,
    limit_bytes: usize,
    depth: usize,
}

impl Text {
    pub fn new(limit_bytes: usize) -> Self {
        Self { bytes: Vec::new(), limit_bytes, depth: 0 }
    }

    pub fn finish(mut self) -> String {
        if self.is_full() {
            self.bytes.truncate(self.limit_bytes);
            self.bytes.extend(b" ... (cut; see maxlen)");
        }
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    fn is_full(&self) -> bool {
        self.bytes.len() > self.limit_bytes
    }

    fn add(&mut self, bytes: impl AsRef<[u8]>) {
        let room = (self.limit_bytes + 1).saturating_sub(self.bytes.len());
        self.bytes.extend(bytes.as_ref().iter().take(room));
    }

    fn quote(&mut self, prefix: &str, bytes: &[u8]) {
        let shown = &bytes[..bytes.len().min(self.limit_bytes)];
        self.add(format!("\"{prefix}{}\"", shown.escape_ascii().to_string().replace("\\'", "'")));
    }

    pub fn separated<T>(&mut self, items: impl IntoIterator<Item = T>, by: &str, mut add: impl FnMut(&mut Self, T)) {
        for (index, item) in items.into_iter().enumerate() {
            if self.is_full() {
                break;
            }
            self.add(if index == 0 { "" } else { by });
            add(self, item);
        }
    }

    pub fn words(&mut self, words: &[&[u8]]) {
        self.separated(words, " ", Self::add);
    }

    pub fn reply(&mut self, bytes: &[u8]) {
        self.frame(&Frame::parse(bytes).map_or(Frame::Null, |(frame, _)| frame));
    }

    fn frame(&mut self, frame: &Frame<'_>) {
        match frame {
            Frame::Status(text) => self.quote("+", text),
            Frame::Error(text) => self.quote("-", text),
            Frame::Bulk(text) | Frame::Verbatim { text, .. } => self.quote("", text),
            Frame::BigNumber(digits) => self.add(digits),
            Frame::Integer(number) => self.add(number.to_string()),
            Frame::Double(number) => self.add([b"(double) ", &DoubleText::from(*number)[..]].concat()),
            Frame::Boolean(value) => self.add(format!("#{value}")),
            Frame::Null | Frame::NullBulk | Frame::NullArray => self.add("NULL"),
            Frame::Array(items) | Frame::Push(items) => self.within("[", "]", |text| text.frames(items)),
            Frame::Set(items) => self.within("~(", ")", |text| text.frames(items)),
            Frame::Map(pairs) => self.within("{", "}", |text| {
                text.separated(pairs, ",", |text, (key, value)| text.separated([key, value], " => ", Self::frame));
            }),
        }
    }

    fn frames(&mut self, frames: &[Frame<'_>]) {
        self.separated(frames, ",", Self::frame);
    }

    fn within(&mut self, open: &str, close: &str, add: impl FnOnce(&mut Self)) {
        self.add(open);
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            self.add("...")
        } else {
            add(self)
        }
        self.depth -= 1;
        self.add(close);
    }

    /// The index must not count from the top.
    pub fn value(&mut self, stack: &mut Stack<'_>, value: Index) {
        match stack.kind(value) {
            Kind::String => self.quote("", stack.bytes(value).unwrap_or_default()),
            Kind::Number => self.add(&DoubleText::from(stack.number(value))[..]),
            Kind::Boolean => self.add(stack.is_true(value).to_string()),
            Kind::Table => self.within("{", "}", |text| text.fields(stack, value)),
            kind => self.add(kind.name()),
        }
    }

    /// As in Lua's own syntax, items that count up from 1 need no key.
    fn fields(&mut self, stack: &mut Stack<'_>, table: Index) {
        let (top, mut position) = (stack.top(), 0.0);
        _ = stack.for_each(table, |stack, key| {
            self.add(if position == 0.0 { "" } else { "; " });
            position += 1.0;
            if stack.kind(key) != Kind::Number || stack.number(key) != position {
                self.within("[", "]=", |text| text.value(stack, key));
            }
            self.value(stack, key + 1);
            if self.is_full() { Err(Raise::Top) } else { Ok(()) }
        });
        stack.truncate(top);
    }
}
