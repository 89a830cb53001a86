//! The log's segments, and who reads them.

use std::collections::VecDeque;

use crate::backlog::Backlog;
use crate::segment::Segment;
use crate::writing::Unit;
use crate::{Audience, Cursor, Offsets};

#[derive(Default)]
pub struct Log {
    /// Segments are numbered in order, and this is the number of the oldest.
    pub(crate) first_number: u64,
    pub(crate) sealed: VecDeque<Segment>,
    /// The memory that the sealed segments hold.
    pub(crate) sealed_bytes: usize,
    pub(crate) open: Segment,
    /// The audiences that have a reader. Effects are not encoded for the others.
    pub(crate) readers: Audience,
    /// The node is a primary, so its own effects are the replication stream.
    pub(crate) is_leading: bool,
    pub(crate) backlog: Option<Backlog>,
    /// After the last effect, even if its unit has not ended.
    pub(crate) end: Offsets,
    pub(crate) unit: Unit,
    /// The database that the replicas' bytes have selected, and the AOF's.
    pub(crate) selected_dbs: [Option<usize>; 2],
    pub(crate) moved_bytes: usize,
    /// The segments before this one share no large argument with a value.
    unshared_until: u64,
}

impl Log {
    #[inline]
    pub fn offsets(&self) -> Offsets {
        self.end
    }

    #[inline]
    pub fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    pub(crate) fn is_read_by(&self, audience: Audience) -> bool {
        self.readers.contains(audience)
    }

    /// Has effects encoded for the AOF or for slot moves, and returns a cursor that sees them from here on.
    pub fn start_reading(&mut self, audience: Audience) -> Cursor {
        self.readers |= audience;
        self.cursor_at_end(audience)
    }

    pub fn stop_reading(&mut self, audience: Audience) {
        self.readers -= audience;
    }

    /// A primary's effects are its replication stream. Without a backlog they are not encoded, and each
    /// adds one to the offset. Any other node's stream is what it is given with [`Self::relay`].
    pub fn set_leading(&mut self, is_leading: bool) {
        self.is_leading = is_leading;
        self.readers.set(Audience::REPLICAS, is_leading && self.backlog.is_some());
        self.forget_selection(Audience::REPLICAS);
    }

    /// Has the replication stream go on from `offset`, with no history. With a size, it is kept from here on.
    /// The replicas' cursors must have been dropped.
    pub fn restart_stream(&mut self, offset: u64, backlog_bytes: Option<usize>) {
        // A unit that is open goes on, but what it has so far belongs to the old stream.
        self.unit.effect_counts[0] = 0;
        self.open.stream_len = 0;
        self.open.runs.iter_mut().for_each(|run| run.audience -= Audience::REPLICAS);
        self.end.replicas = offset;
        self.backlog = backlog_bytes.map(|bytes| Backlog::new(self.open_number(), offset, bytes));
        self.set_leading(self.is_leading);
    }

    /// The database that the replication stream has selected, on a primary.
    pub fn selected_db(&self) -> Option<usize> {
        self.selected_dbs[0]
    }

    /// Makes the next effect name its database, for a reader that starts here.
    pub fn forget_selection(&mut self, audience: Audience) {
        for (selected_db, stream) in self.selected_dbs.iter_mut().zip(STREAMS) {
            if audience.contains(stream) {
                *selected_db = None;
            }
        }
    }

    /// The memory that the log holds.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.sealed_bytes + self.open.own_bytes()
    }

    /// Copies the large arguments that it shares with values, so that [`Self::held_bytes`] counts no data.
    pub fn stop_sharing(&mut self) {
        self.seal_if_full();
        let first = self.unshared_until.saturating_sub(self.first_number) as usize;
        for segment in self.sealed.range_mut(first..) {
            segment.bytes.stop_sharing();
        }
        self.unshared_until = self.open_number();
    }

    /// The size of all effects that slot moves have been given.
    pub fn moved_bytes(&self) -> usize {
        self.moved_bytes
    }

    pub(crate) fn open_number(&self) -> u64 {
        self.first_number + self.sealed.len() as u64
    }

    pub(crate) fn segment(&self, number: u64) -> &Segment {
        self.sealed.get((number - self.first_number) as usize).unwrap_or(&self.open)
    }

    /// Starts a new segment if the open one is full and has no unit under way.
    #[inline]
    pub(crate) fn seal_if_full(&mut self) {
        if self.open.is_full() && !self.has_open_unit() {
            self.seal();
        }
    }

    #[inline(never)]
    fn seal(&mut self) {
        let next = Segment::after(&self.open);
        let mut full = std::mem::replace(&mut self.open, next);
        full.shrink();
        self.sealed_bytes += full.held_bytes();
        self.sealed.push_back(full);
        self.unit = Unit::after(&self.open);
    }
}

/// The audiences that replay their bytes as a client's, and so need SELECT and MULTI.
pub(crate) const STREAMS: [Audience; 2] = [Audience::REPLICAS, Audience::AOF];
