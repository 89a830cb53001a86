//! Replies on their way to one client.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::number::DoubleText;

/// A chunk is closed at this size, so that sent bytes are freed and growth copies little.
const CHUNK_BYTES: usize = 64 * 1024;
/// With less room than this it counts as full, so that few replies make it grow past that size.
const CHUNK_SLACK_BYTES: usize = 2048;
/// A closed chunk's counters, and its place in the queue.
const CHUNK_HEADER_BYTES: usize = 48 + size_of::<Chunk>();
/// An emptied buffer above this size is freed, or a burst of messages would go on causing evictions.
const KEPT_BYTES: usize = 16 * 1024;
/// From this size on, sharing bytes is cheaper than copying them.
const SHARE_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Clone, Copy)]
pub enum Aggregate {
    Array,
    /// Counted in pairs.
    Map,
    Set,
    Push,
}

/// The place of an aggregate's header whose length is not known yet.
#[must_use = "pass it to `Replies::finish`"]
pub struct Deferred(usize);

/// Bytes that no longer change: all or part of a buffer that others may hold too.
struct Chunk {
    buffer: Arc<Vec<u8>>,
    range: Range<usize>,
}

impl Chunk {
    /// A part answers only for itself, so that a buffer sent in many parts counts once.
    fn capacity(&self) -> usize {
        if self.range.len() == self.buffer.len() { self.buffer.capacity() } else { self.range.len() }
    }
}

impl Deref for Chunk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[derive(Default)]
pub struct Replies {
    closed: VecDeque<Chunk>,
    closed_bytes: usize,
    closed_capacity: usize,
    open: Vec<u8>,
    /// How much of the first chunk has been sent.
    sent_bytes: usize,
    /// While a header is deferred, the open chunk stays open.
    deferred_count: usize,
    protocol: Protocol,
}

#[inline]
pub(crate) fn write_header(out: &mut Vec<u8>, kind: u8, number: i64) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + number as u8 / 10, b'0' + number as u8 % 10, b'\r', b'\n']),
        _ => write_line(out, kind, itoa::Buffer::new().format(number).as_bytes()),
    }
}

#[inline]
pub(crate) fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    write_header(out, b'$', bytes.len() as i64);
    out.reserve(bytes.len() + 2);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// Encoding. Each method writes the nearest form that the client's protocol has.
impl Replies {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'+', text.as_ref());
    }

    /// The text starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'-', text.as_ref());
    }

    /// Line breaks become spaces, so that a user's text cannot pose as another reply.
    fn one_line(&mut self, kind: u8, text: &[u8]) {
        let out = self.open_chunk();
        out.push(kind);
        out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        out.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        write_header(self.open_chunk(), b':', value);
    }

    #[inline]
    pub fn count(&mut self, value: usize) {
        self.integer(value as i64);
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value.into()),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.number_text(b',', &DoubleText::from(value));
    }

    /// A double that the caller has printed.
    pub fn double_text(&mut self, text: &[u8]) {
        self.number_text(b',', text);
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.number_text(b'(', digits);
    }

    fn number_text(&mut self, kind: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.one_line(kind, text),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        write_bulk(self.open_chunk(), bytes.as_ref());
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// A large string is sent from where it is, without a copy.
    pub fn bulk_shared(&mut self, bytes: &Arc<Vec<u8>>) {
        self.bulk_with(bytes.len(), |replies| replies.raw_shared(bytes));
    }

    /// A string that lies in several pieces. `write` must add exactly `len` raw bytes.
    #[inline]
    pub fn bulk_with(&mut self, len: usize, write: impl FnOnce(&mut Self)) {
        write_header(self.open_chunk(), b'$', len as i64);
        write(self);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Text for people to read. `format` is `txt` or `mkd`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        let out = self.open_chunk();
        write_header(out, b'=', text.len() as i64 + 4);
        out.extend_from_slice(format);
        write_line(out, b':', text);
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.aggregate(Aggregate::Array, len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.aggregate(Aggregate::Map, pairs);
    }

    pub fn set(&mut self, len: usize) {
        self.aggregate(Aggregate::Set, len);
    }

    pub fn push(&mut self, len: usize) {
        self.aggregate(Aggregate::Push, len);
    }

    /// The name of a map's field. Its value comes next.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// An array of strings.
    pub fn bulks(&mut self, items: impl IntoIterator<Item = impl AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn aggregate(&mut self, aggregate: Aggregate, len: usize) {
        let (kind, len) = match (self.protocol, aggregate) {
            (Protocol::Resp2, Aggregate::Map) => (b'*', len * 2),
            (Protocol::Resp2, _) | (_, Aggregate::Array) => (b'*', len),
            (_, Aggregate::Map) => (b'%', len),
            (_, Aggregate::Set) => (b'~', len),
            (_, Aggregate::Push) => (b'>', len),
        };
        write_header(self.open_chunk(), kind, len as i64);
    }

    /// Leaves a place for a header. Nested ones are finished from the inside out.
    pub fn defer(&mut self) -> Deferred {
        let position = self.open_chunk().len();
        self.deferred_count += 1;
        Deferred(position)
    }

    pub fn finish(&mut self, Deferred(position): Deferred, aggregate: Aggregate, len: usize) {
        let end = self.open.len();
        self.aggregate(aggregate, len);
        let header_bytes = self.open.len() - end;
        self.open[position..].rotate_right(header_bytes);
        self.deferred_count -= 1;
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, mut bytes: &[u8]) {
        // Chunks are filled exactly, so that a long backlog wastes nothing to size classes.
        while self.deferred_count == 0 && bytes.len() > CHUNK_SLACK_BYTES {
            let open = self.open_chunk();
            let (head, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - open.len()));
            open.extend_from_slice(head);
            bytes = rest;
        }
        self.open_chunk().extend_from_slice(bytes);
    }

    pub fn raw_shared(&mut self, bytes: &Arc<Vec<u8>>) {
        self.raw_shared_part(bytes, 0..bytes.len());
    }

    pub fn raw_shared_part(&mut self, buffer: &Arc<Vec<u8>>, range: Range<usize>) {
        if range.len() < SHARE_BYTES || self.deferred_count > 0 {
            return self.raw(&buffer[range]);
        }
        self.close_chunk();
        self.push_closed(Chunk { buffer: buffer.clone(), range });
    }

    /// Moves all of `other`, of which nothing has been sent, to the end.
    pub fn append(&mut self, other: &mut Self) {
        other.closed.iter().for_each(|chunk| self.raw_shared_part(&chunk.buffer, chunk.range.clone()));
        self.raw(&other.open);
        other.clear();
    }

    #[inline]
    fn open_chunk(&mut self) -> &mut Vec<u8> {
        if self.open.len() >= CHUNK_BYTES - CHUNK_SLACK_BYTES && self.deferred_count == 0 {
            self.close_chunk();
            self.open.reserve_exact(CHUNK_BYTES);
        }
        &mut self.open
    }

    #[cold]
    fn close_chunk(&mut self) {
        if !self.open.is_empty() {
            if self.open.len() < self.open.capacity() / 4 * 3 {
                self.open.shrink_to_fit();
            }
            let range = 0..self.open.len();
            let buffer = Arc::new(std::mem::take(&mut self.open));
            self.push_closed(Chunk { buffer, range });
        }
    }

    fn push_closed(&mut self, chunk: Chunk) {
        self.closed_bytes += chunk.len();
        self.closed_capacity += chunk.capacity();
        self.closed.push_back(chunk);
    }
}

/// Sending.
impl Replies {
    /// The bytes that are still to be sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.closed_bytes + self.open.len() - self.sent_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn allocated_bytes(&self) -> usize {
        self.closed_capacity + self.closed.len() * CHUNK_HEADER_BYTES + self.open.capacity()
    }

    pub fn closed_chunk_count(&self) -> usize {
        self.closed.len()
    }

    /// The unsent bytes, in order.
    pub fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        let mut skip = self.sent_bytes;
        let chunks = self.closed.iter().map(|chunk| &chunk[..]).chain([&self.open[..]]);
        chunks.map(move |chunk| IoSlice::new(&chunk[std::mem::take(&mut skip)..]))
    }

    /// The unsent bytes in one piece, which copies them if they are in several.
    pub fn contiguous(&mut self) -> &[u8] {
        if !self.closed.is_empty() {
            let mut whole = Vec::with_capacity(self.len());
            self.slices().for_each(|slice| whole.extend_from_slice(&slice));
            self.clear();
            self.open = whole;
        }
        &self.open[self.sent_bytes..]
    }

    /// Forgets bytes that have been sent.
    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        while let Some(chunk) = self.closed.pop_front_if(|chunk| chunk.len() <= self.sent_bytes) {
            self.sent_bytes -= chunk.len();
            self.closed_bytes -= chunk.len();
            self.closed_capacity -= chunk.capacity();
        }
        if self.is_empty() {
            self.clear();
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.closed.clear();
        self.open.clear();
        (self.closed_bytes, self.closed_capacity, self.sent_bytes, self.deferred_count) = (0, 0, 0, 0);
        if self.open.capacity() > KEPT_BYTES {
            self.open = Vec::new();
        }
    }

    /// Gives back spare memory. A chunk that is being filled keeps its size, which wastes nothing.
    pub fn shrink(&mut self) {
        if self.closed.is_empty() {
            self.open.shrink_to_fit();
        }
        self.closed.shrink_to_fit();
    }
}
