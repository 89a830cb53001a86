//! A run of strings in one allocation that can be read, grown and cut at both ends.
//!
//! ```text
//! | front room: u32 | back room: u32 | count: u32 | room | element | element | ... | room |
//! element = | length | bytes | length, mirrored |
//! ```
//!
//! Lengths are varints. The spare room makes a push or a pop move no other element.

use std::ops::Range;

use super::list::End;
use super::varint;
use crate::prefetch::prefetch_bytes;
use crate::relocation::{Judge, relocate_bytes};

const HEADER_BYTES: usize = 12;
const FRONT_ROOM: usize = 0;
const BACK_ROOM: usize = 4;
const COUNT: usize = 8;
/// The most spare room that growing adds, or that cutting leaves.
const MAX_ROOM_BYTES: usize = 1 << 16;

#[derive(Clone, Debug, Default)]
pub struct Segment(Box<[u8]>);

/// The bytes that `element` takes in a segment.
pub fn stored_size(element: &[u8]) -> usize {
    stored_size_of(element.len())
}

fn stored_size_of(len: usize) -> usize {
    2 * varint::size(len as u64) + len
}

impl Segment {
    pub fn of(element: &[u8]) -> Self {
        let mut segment = Self::default();
        segment.push(End::Back, element);
        segment
    }

    #[inline]
    fn field(&self, at: usize) -> usize {
        let bytes = self.0.get(at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u32::from_le_bytes(*bytes) as usize)
    }

    #[inline]
    fn set_field(&mut self, at: usize, value: usize) {
        self.0[at..at + 4].copy_from_slice(&(value as u32).to_le_bytes());
    }

    #[inline]
    fn used(&self) -> Range<usize> {
        if self.0.is_empty() {
            return 0..0;
        }
        HEADER_BYTES + self.field(FRONT_ROOM)..self.0.len() - self.field(BACK_ROOM)
    }

    pub fn len(&self) -> usize {
        self.field(COUNT)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn used_bytes(&self) -> usize {
        self.used().len()
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_bytes(&self.0);
    }

    pub fn relocate(&mut self, judge: Judge<'_>) {
        relocate_bytes(&mut self.0, judge);
    }

    pub fn memory_usage(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements(&self.0[self.used()])
    }

    /// The elements at `indexes`, found from the nearer end.
    pub fn range(&self, indexes: Range<usize>) -> Elements<'_> {
        Elements(&self.0[self.span(indexes)])
    }

    fn span(&self, indexes: Range<usize>) -> Range<usize> {
        let offset = |index: usize| {
            let mut elements = self.iter();
            if index <= self.len() / 2 {
                elements.by_ref().take(index).for_each(drop);
                self.used().end - elements.0.len()
            } else {
                elements.by_ref().rev().take(self.len() - index).for_each(drop);
                self.used().start + elements.0.len()
            }
        };
        let start = offset(indexes.start);
        if indexes.len() > self.len() - indexes.end {
            return start..offset(indexes.end);
        }
        let inside = Elements(&self.0[start..self.used().end]).take(indexes.len());
        start..start + inside.map(stored_size).sum::<usize>()
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        self.push_blank(end, element.len()).copy_from_slice(element);
    }

    /// Adds an element of `len` bytes, which the caller must fill in.
    #[inline]
    pub fn push_blank(&mut self, end: End, len: usize) -> &mut [u8] {
        let size = stored_size_of(len);
        let side = if end == End::Front { FRONT_ROOM } else { BACK_ROOM };
        if self.field(side) < size {
            self.make_room(end, size);
        }
        let used = self.used();
        let at = if end == End::Front { used.start - size } else { used.end };
        self.set_field(side, self.field(side) - size);
        self.set_field(COUNT, self.len() + 1);
        write_lengths(&mut self.0[at..at + size], len)
    }

    fn make_room(&mut self, end: End, needed: usize) {
        let room = needed + (self.used_bytes() / 2).min(MAX_ROOM_BYTES);
        // Some room stays at the other end, for lists that are pushed at both ends in turn.
        let kept = |side| self.field(side).min(self.used_bytes() / 4);
        match end {
            End::Front => self.reallocate(room, kept(BACK_ROOM)),
            End::Back => self.reallocate(kept(FRONT_ROOM), room),
        }
    }

    fn reallocate(&mut self, front_room: usize, back_room: usize) {
        let (count, used) = (self.len(), &self.0[self.used()]);
        let total = HEADER_BYTES + front_room + used.len() + back_room;
        let mut bytes = Vec::with_capacity(total);
        bytes.resize(HEADER_BYTES + front_room, 0);
        bytes.extend_from_slice(used);
        bytes.resize(total, 0);
        self.0 = bytes.into_boxed_slice();
        self.set_field(FRONT_ROOM, front_room);
        self.set_field(BACK_ROOM, back_room);
        self.set_field(COUNT, count);
    }

    /// Gives the spare room back, once no more pushes are expected.
    pub fn shrink_to_fit(&mut self) {
        if self.field(FRONT_ROOM) + self.field(BACK_ROOM) > 0 {
            self.reallocate(0, 0);
        }
    }

    /// Drops `count` elements, which must be there, from one end.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        if count == self.len() {
            *self = Self::default();
            return;
        }
        let (side, size): (_, usize) = match end {
            End::Front => (FRONT_ROOM, self.iter().take(count).map(stored_size).sum()),
            End::Back => (BACK_ROOM, self.iter().rev().take(count).map(stored_size).sum()),
        };
        let room = self.field(side) + size;
        self.set_field(side, room);
        self.set_field(COUNT, self.len() - count);
        if room > (3 * self.used_bytes()).clamp(256, MAX_ROOM_BYTES) {
            self.reallocate(0, 0);
        }
    }

    /// Replaces the elements at `indexes` with `element`, or with nothing.
    pub fn splice(&mut self, indexes: Range<usize>, element: Option<&[u8]>) {
        let count = self.len() - indexes.len() + usize::from(element.is_some());
        let (used, span) = (self.used(), self.span(indexes));
        let size = element.map_or(0, stored_size);
        let mut at = span.start;
        if size != span.len() {
            let (before, after) = (&self.0[used.start..span.start], &self.0[span.end..used.end]);
            at = HEADER_BYTES + before.len();
            let mut bytes = Vec::with_capacity(at + size + after.len());
            bytes.resize(HEADER_BYTES, 0);
            bytes.extend_from_slice(before);
            bytes.resize(at + size, 0);
            bytes.extend_from_slice(after);
            self.0 = bytes.into_boxed_slice();
        }
        if let Some(element) = element {
            write_lengths(&mut self.0[at..at + size], element.len()).copy_from_slice(element);
        }
        if !self.0.is_empty() {
            self.set_field(COUNT, count);
        }
    }

    /// Moves the elements from `index` on into a new segment.
    pub fn split_off(&mut self, index: usize) -> Self {
        let mut tail = self.clone();
        tail.splice(0..index, None);
        self.splice(index..self.len(), None);
        tail
    }
}

/// Writes an element's length at both ends of its place, and returns the bytes between them.
#[inline]
fn write_lengths(place: &mut [u8], len: usize) -> &mut [u8] {
    let mut start = 0;
    for byte in varint::bytes(len as u64) {
        place[start] = byte;
        place[place.len() - 1 - start] = byte;
        start += 1;
    }
    &mut place[start..start + len]
}

#[derive(Clone, Debug, Default)]
pub struct Elements<'a>(&'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return None;
        }
        let (len, size) = varint::decode(self.0);
        let (element, rest) = self.0[size..].split_at(len as usize);
        self.0 = &rest[size..];
        Some(element)
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let (len, size) = varint::decode(self.0.iter().rev());
        let end = self.0.len() - size;
        let start = end - len as usize;
        let element = &self.0[start..end];
        self.0 = &self.0[..start - size];
        Some(element)
    }
}
