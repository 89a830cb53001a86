//! The effects that one consumer has not taken yet. The host takes them every turn.

use std::sync::Arc;

use keyfleet_resp::{Boundary, Piece, PieceBuffer};

/// The spare room that stays after the effects have been taken.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct EffectLog {
    pub is_enabled: bool,
    /// While the log is not enabled, each effect still adds one to the offset.
    pub is_counting: bool,
    buffer: PieceBuffer,
    /// The offset at which `buffer` starts.
    start: u64,
    selected_db: Option<usize>,
    /// Where the unit that is still open starts.
    unit_start: Boundary,
    unit_commands: usize,
}

impl EffectLog {
    #[inline]
    pub fn offset(&self) -> u64 {
        self.start + self.buffer.len() as u64
    }

    /// The offset at which the next [`Self::take`] starts.
    pub fn taken_offset(&self) -> u64 {
        self.start
    }

    /// Starts afresh from another offset. Effects that were not taken are dropped.
    pub fn restart_at(&mut self, offset: u64) {
        *self = Self { is_enabled: self.is_enabled, is_counting: self.is_counting, start: offset, ..Self::default() };
    }

    pub fn selected_db(&self) -> Option<usize> {
        self.selected_db
    }

    /// Makes the next effect name its database, for a reader that starts here.
    pub fn forget_selection(&mut self) {
        self.selected_db = None;
    }

    pub fn allocated_bytes(&self) -> usize {
        self.buffer.allocated_bytes()
    }

    /// Hands over the finished units, if there are any.
    pub fn take(&mut self, consume: impl FnMut(Piece<'_>)) {
        let finished = std::mem::take(&mut self.unit_start);
        if finished != Boundary::default() {
            let end = self.offset();
            self.buffer.drain(finished, KEPT_BYTES, consume);
            self.start = end - self.buffer.len() as u64;
        }
    }

    /// Adds bytes that are no command, between units.
    pub fn push_raw(&mut self, bytes: &[u8]) {
        self.buffer.push(Piece::Bytes(bytes));
        self.end_unit(false);
    }

    /// Adds a command of the host's own, such as PING, between units.
    pub fn push_control(&mut self, args: &[&[u8]]) {
        self.buffer.push_request(args, &[]);
        self.end_unit(false);
    }

    #[inline]
    pub(super) fn push(&mut self, db: usize, args: &[impl AsRef<[u8]>], large: &[Arc<Vec<u8>>]) {
        if !self.is_enabled {
            self.start += u64::from(self.is_counting);
            return;
        }
        if self.selected_db != Some(db) {
            self.buffer.push_request(&["SELECT", itoa::Buffer::new().format(db)], &[]);
            self.selected_db = Some(db);
        }
        self.buffer.push_request(args, large);
        self.unit_commands += 1;
    }

    #[inline]
    pub(super) fn end_unit(&mut self, is_atomic: bool) {
        if self.unit_commands > 1 && is_atomic {
            self.wrap_in_transaction();
        }
        self.unit_start = self.buffer.end();
        self.unit_commands = 0;
    }

    #[inline(never)]
    fn wrap_in_transaction(&mut self) {
        self.buffer.insert(self.unit_start, b"*1\r\n$5\r\nMULTI\r\n");
        self.buffer.push_request(&["EXEC"], &[]);
    }
}
