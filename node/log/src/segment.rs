//! A stretch of the log. It holds whole units, and is freed as a whole.

use std::sync::Arc;

use keyfleet_resp::{Piece, PieceBuffer};

use crate::{Audience, Slot};

pub const SEGMENT_BYTES: usize = 32 * 1024;
/// With less room than this a segment counts as full, so that few units make it grow.
const SLACK_BYTES: usize = 2048;

/// Neighbouring bytes that have the same audience, slot and time.
#[derive(Clone, Copy)]
pub struct Run {
    pub len: usize,
    pub time_ms: i64,
    pub slot: Slot,
    pub audience: Audience,
}

impl Run {
    #[inline]
    pub fn is_like(&self, other: &Self) -> bool {
        self.audience == other.audience && self.time_ms == other.time_ms && self.slot == other.slot
    }
}

#[derive(Default)]
pub struct Segment {
    /// How many bytes the log had before it.
    pub start: u64,
    pub bytes: PieceBuffer,
    /// They cover `bytes`, in order.
    pub runs: Vec<Run>,
    /// How many of the bytes are for replicas.
    pub stream_len: u64,
    /// Each cursor that is in this segment holds a clone.
    pub pin: Arc<()>,
}

impl Segment {
    pub fn after(previous: &Self) -> Self {
        Self { start: previous.end(), bytes: PieceBuffer::with_capacity(SEGMENT_BYTES), ..Self::default() }
    }

    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= SEGMENT_BYTES - SLACK_BYTES
    }

    pub fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.pin) > 1
    }

    /// Its memory, without the large arguments that it shares with values.
    #[inline]
    pub fn own_bytes(&self) -> usize {
        self.bytes.allocated_bytes() + self.runs.capacity() * size_of::<Run>()
    }

    /// All memory that it keeps alive.
    pub fn held_bytes(&self) -> usize {
        size_of::<Self>() + self.own_bytes() + self.bytes.shared_bytes()
    }

    /// Gives back spare memory, once nothing more will be added.
    pub fn shrink(&mut self) {
        let own_len = self.bytes.len() - self.bytes.shared_bytes();
        if own_len < self.bytes.allocated_bytes() / 4 * 3 {
            self.bytes.shrink();
        }
        self.runs.shrink_to_fit();
    }

    /// Whether it holds much more than the replicas' bytes, or shares any with a value.
    pub fn is_worth_compacting(&self) -> bool {
        self.bytes.shared_bytes() > 0 || self.own_bytes() as u64 > self.stream_len + self.stream_len / 8
    }

    /// A copy that shares nothing, and has only the replicas' bytes from `skipped` on.
    /// Replicas need no times or slots, so it is one run.
    pub fn stream_tail(&self, skipped: u64) -> Self {
        let stream_len = self.stream_len - skipped;
        let mut bytes = PieceBuffer::with_capacity(stream_len as usize);
        let mut to_skip = skipped as usize;
        let mut run_end = 0;
        for run in &self.runs {
            run_end += run.len;
            if !run.audience.contains(Audience::REPLICAS) {
                continue;
            }
            let len = run.len.saturating_sub(to_skip);
            to_skip -= run.len - len;
            if len > 0 {
                self.bytes.pieces_in(run_end - len..run_end).for_each(|piece| bytes.push(Piece::Bytes(&piece)));
            }
        }
        let whole = |last: &Run| Run { len: bytes.len(), slot: Slot::None, audience: Audience::REPLICAS, ..*last };
        let runs = self.runs.last().map(whole).into_iter().collect();
        Self { start: self.end() - stream_len, bytes, runs, stream_len, pin: Arc::default() }
    }
}
