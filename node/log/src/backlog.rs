//! The recent bytes of the replication stream, from which a replica can resume, and freeing what nobody needs.
//!
//! The backlog is all of the stream that the log still has. So a slow replica makes it reach further back.

use std::ops::Range;

use crate::segment::{SEGMENT_BYTES, Segment};
use crate::{Audience, Cursor, Log};

/// A smaller `repl-backlog-size` counts as this.
const MIN_BACKLOG_BYTES: usize = 16 * 1024;

pub struct Backlog {
    /// The oldest segment that belongs to it, and the stream's offset at the start of that.
    first_number: u64,
    first_offset: u64,
    wanted_bytes: usize,
    /// Only replicas can still come to the segments before this one, so they hold little else than the stream.
    compacted_until: u64,
}

impl Backlog {
    pub fn new(first_number: u64, first_offset: u64, wanted_bytes: usize) -> Self {
        Self {
            first_number,
            first_offset,
            wanted_bytes: wanted_bytes.max(MIN_BACKLOG_BYTES),
            compacted_until: first_number,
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
                self.compact();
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
        // Endless writes for the AOF alone would leave ever more empty segments.
        let compacted_count = backlog.compacted_until.saturating_sub(self.first_number) as usize;
        stream_after < backlog.wanted_bytes as u64 && compacted_count * size_of::<Segment>() <= backlog.wanted_bytes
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

    /// Sheds what replicas do not need. A large argument is copied: while it is shared with a value, nobody can
    /// tell whether it counts as data or as a buffer.
    fn compact(&mut self) {
        let backlog = self.backlog.as_ref().expect("it needs the oldest segment");
        let mut index = backlog.compacted_until.saturating_sub(self.first_number) as usize;
        while let Some(segment) = self.sealed.get(index).filter(|segment| !segment.is_pinned()) {
            if segment.is_worth_compacting() {
                self.replace_with_tail(index, 0);
            }
            index += 1;
        }
        self.backlog.as_mut().expect("it was there above").compacted_until = self.first_number + index as u64;
    }

    pub(crate) fn is_compacted(&self, segment_number: u64) -> bool {
        let compacted = |backlog: &Backlog| backlog.first_number..backlog.compacted_until;
        self.backlog.as_ref().is_some_and(|backlog| compacted(backlog).contains(&segment_number))
    }

    /// Only replicas can still come to a segment that has no cursor in it or before it.
    fn replace_with_tail(&mut self, index: usize, skipped: u64) {
        let segment = &mut self.sealed[index];
        self.sealed_bytes -= segment.held_bytes();
        *segment = segment.stream_tail(skipped);
        self.sealed_bytes += segment.held_bytes();
    }
}
