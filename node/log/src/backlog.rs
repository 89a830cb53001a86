//! The recent bytes of the replication stream, from which a replica can resume, and freeing what nobody needs.
//!
//! The backlog is all of the stream that the log still has. So a slow replica makes it reach further back.

use std::ops::Range;

use crate::segment::{SEGMENT_BYTES, Segment};
use crate::{Audience, Cursor, Log};

/// A smaller `repl-backlog-size` counts as this.
const MIN_BACKLOG_BYTES: usize = 16 * 1024;
/// Other audiences' bytes lie between the stream's. With them, the backlog holds at most so many times its size.
const MAX_MEMORY_FACTOR: usize = 2;

pub struct Backlog {
    /// The oldest segment that belongs to it, and the stream's offset at the start of that.
    first_number: u64,
    first_offset: u64,
    wanted_bytes: usize,
    /// The segments before this one share no large argument.
    unshared_until: u64,
}

impl Backlog {
    pub fn new(first_number: u64, first_offset: u64, wanted_bytes: usize) -> Self {
        Self {
            first_number,
            first_offset,
            wanted_bytes: wanted_bytes.max(MIN_BACKLOG_BYTES),
            unshared_until: first_number,
        }
    }
}

impl Log {
    /// The offsets of the stream that the log has, if it keeps any.
    pub fn backlog(&self) -> Option<Range<u64>> {
        self.backlog.as_ref().map(|backlog| backlog.first_offset..self.end.replicas)
    }

    pub fn resize_backlog(&mut self, bytes: usize) {
        if let Some(backlog) = &mut self.backlog {
            backlog.wanted_bytes = bytes.max(MIN_BACKLOG_BYTES);
        }
    }

    /// A cursor on the replication stream, if the backlog has all from `offset` on.
    pub fn cursor_at(&mut self, offset: u64) -> Option<Cursor> {
        let backlog = self.backlog.as_ref()?;
        let distance = offset.checked_sub(backlog.first_offset)?;
        let mut cursor = self.cursor_at_start_of(backlog.first_number, Audience::REPLICAS, backlog.first_offset);
        self.read(&mut cursor, distance.try_into().ok()?, |_| {});
        (cursor.offset() == offset).then_some(cursor)
    }

    /// Frees what neither a cursor nor the backlog needs. Call it every turn, after the cursors have read.
    pub fn trim(&mut self) {
        self.seal_if_full();
        while let Some(oldest) = self.sealed.front().filter(|oldest| !oldest.is_pinned()) {
            if self.is_needed_by_backlog(oldest) {
                self.cut_oldest();
                self.stop_sharing();
                return;
            }
            self.drop_oldest();
        }
    }

    fn is_needed_by_backlog(&self, oldest: &Segment) -> bool {
        let Some(backlog) = self.backlog.as_ref().filter(|backlog| backlog.first_number == self.first_number) else {
            return false;
        };
        let stream_after = self.end.replicas - backlog.first_offset - oldest.stream_len;
        let memory_after = self.held_bytes() - oldest.held_bytes();
        stream_after < backlog.wanted_bytes as u64
            && memory_after <= backlog.wanted_bytes.saturating_mul(MAX_MEMORY_FACTOR) + 2 * SEGMENT_BYTES
    }

    fn drop_oldest(&mut self) {
        let oldest = self.sealed.pop_front().expect("the caller has looked at it");
        self.sealed_bytes -= oldest.held_bytes();
        if let Some(backlog) = self.backlog.as_mut().filter(|backlog| backlog.first_number == self.first_number) {
            backlog.first_number += 1;
            backlog.first_offset += oldest.stream_len;
        }
        self.first_number += 1;
        if self.sealed.len() < self.sealed.capacity() / 4 {
            self.sealed.shrink_to(2 * self.sealed.len() + 1);
        }
    }

    /// One huge unit makes a huge segment, of which the backlog may need only the end.
    fn cut_oldest(&mut self) {
        let backlog = self.backlog.as_mut().expect("it needs the oldest segment");
        let surplus = (self.end.replicas - backlog.first_offset).saturating_sub(backlog.wanted_bytes as u64);
        let oldest = &self.sealed[0];
        let waste = oldest.bytes.len() as u64 - (oldest.stream_len - surplus);
        if waste > (backlog.wanted_bytes / 4).max(2 * SEGMENT_BYTES) as u64 {
            backlog.first_offset += surplus;
            self.replace_with_tail(0, surplus);
        }
    }

    /// A large argument that only the backlog needs is copied. While it is shared with a value, nobody can
    /// tell whether it counts as data or as a buffer.
    fn stop_sharing(&mut self) {
        let backlog = self.backlog.as_ref().expect("it needs the oldest segment");
        let mut index = backlog.unshared_until.saturating_sub(self.first_number) as usize;
        while let Some(segment) = self.sealed.get(index).filter(|segment| !segment.is_pinned()) {
            if segment.bytes.shared_bytes() > 0 {
                self.replace_with_tail(index, 0);
            }
            index += 1;
        }
        self.backlog.as_mut().expect("it was there above").unshared_until = self.first_number + index as u64;
    }

    /// Only replicas can still come to a segment that has no cursor in it or before it.
    fn replace_with_tail(&mut self, index: usize, skipped: u64) {
        let segment = &mut self.sealed[index];
        self.sealed_bytes -= segment.held_bytes();
        *segment = segment.stream_tail(skipped);
        self.sealed_bytes += segment.held_bytes();
    }
}
