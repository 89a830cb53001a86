//! The limit on the memory that a snapshot or a slot move holds for its reader.
//!
//! Past the limit the job is given up, and the data stays. But a job that writes always outrun would never
//! end, so writes are made to keep the reader's pace first:
//!
//! - They run freely up to a *ceiling*, which starts at half the limit. There they wait for the reader.
//! - If they have waited 30 ms, the ceiling rises by a step, so that no wait is long. At the limit it cannot,
//!   and the job is given up.
//! - For a while after a job was given up, writes go on waiting at the limit instead, so that the retry ends.
//! - No write waits for a reader that has stopped.
//!
//! Waiting cannot help against one write that replaces a very large value. That memory is in use already and
//! will soon be free, so one such step does not count as long as the reader goes on.

use std::time::{Duration, Instant};

use crate::snapshot::WINDOW_BYTES;

/// About how much the executor copies out of a snapshot in a turn.
pub const BATCH_BYTES: usize = 128 * 1024;
/// The part of a default limit that does not depend on the size of the data.
const FIXED_BYTES: usize = 16 << 20;
/// What a job holds with no write at all, which is on top of the limit.
const READ_AHEAD_BYTES: usize = WINDOW_BYTES + 2 * BATCH_BYTES;
/// A reader that has taken nothing for this long has stopped.
const STOPPED_AFTER: Duration = Duration::from_secs(1);
const MAX_WAIT: Duration = Duration::from_millis(30);
/// A step of the ceiling is the limit over this.
const STEPS: usize = 32;
/// How long after an overflow a new job counts as a retry. It outlasts the longest backoff of a rewrite.
const RETRY_PERIOD: Duration = Duration::from_secs(15 * 60);

/// The limit that a directive's value stands for, with so much data.
pub fn limit_bytes(setting: usize, data_bytes: usize) -> usize {
    if setting == 0 { FIXED_BYTES + data_bytes / 10 } else { setting }
}

/// The node's memory, and the writes that fill it.
pub trait Budget {
    fn now(&self) -> Instant;

    fn used_bytes(&self) -> usize;

    /// When a job was last given up.
    fn last_overflow(&self) -> Option<Instant>;

    fn note_overflow(&mut self);

    /// Lets writes add so much to the buffers before the next turn.
    fn allow_writes(&mut self, bytes: usize);
}

/// A job's figures at one moment.
pub struct Usage {
    pub held_bytes: usize,
    pub limit_bytes: usize,
    /// Any number that changes when the reader takes something.
    pub progress: usize,
    /// The job's thread waits for nothing outside the process, so it is getting on even with nothing to show.
    pub is_computing: bool,
}

pub struct BufferLimit {
    used_at_start: usize,
    is_retry: bool,
    ceiling_bytes: usize,
    /// The lowest ceiling is the limit, halved so many times.
    halvings: u32,
    forgiven_bytes: usize,
    waiting_since: Option<Instant>,
    progress: usize,
    progressed_at: Instant,
}

impl BufferLimit {
    pub fn new(budget: &dyn Budget) -> Self {
        let now = budget.now();
        Self {
            used_at_start: budget.used_bytes(),
            is_retry: budget.last_overflow().is_some_and(|at| now < at + RETRY_PERIOD),
            ceiling_bytes: 0,
            halvings: 1,
            forgiven_bytes: 0,
            waiting_since: None,
            progress: 0,
            progressed_at: now,
        }
    }

    /// Has writes wait sooner, so that the reader catches up.
    pub fn tighten(&mut self) {
        self.halvings = (self.halvings + 1).min(usize::BITS - 1);
    }

    /// Call it every turn. Returns false when the job must be given up.
    pub fn enforce(&mut self, budget: &mut dyn Budget, usage: Usage) -> bool {
        let now = budget.now();
        if std::mem::replace(&mut self.progress, usage.progress) != usage.progress || usage.is_computing {
            self.progressed_at = now;
        }
        // Deleted data that the job still holds costs nothing until new data has taken its place.
        let growth_bytes = budget.used_bytes().saturating_sub(self.used_at_start);
        let added_bytes = usage.held_bytes.saturating_sub(READ_AHEAD_BYTES).min(growth_bytes);
        let room_bytes = if now < self.progressed_at + STOPPED_AFTER {
            self.room_below_ceiling(now, added_bytes, usage.limit_bytes)
        } else {
            usage.limit_bytes.checked_sub(added_bytes).map(|room| room + 1)
        };
        match room_bytes {
            Some(bytes) => budget.allow_writes(bytes),
            None => budget.note_overflow(),
        }
        room_bytes.is_some()
    }

    /// What writes may add before they wait. `None` gives the job up.
    fn room_below_ceiling(&mut self, now: Instant, added_bytes: usize, limit_bytes: usize) -> Option<usize> {
        let step_bytes = limit_bytes.div_ceil(STEPS);
        let lowest_bytes = (limit_bytes >> self.halvings).max(1);
        self.forgiven_bytes = self.forgiven_bytes.min(added_bytes);
        let overshoot_bytes = added_bytes.saturating_sub(self.ceiling_bytes.max(lowest_bytes));
        if self.forgiven_bytes == 0 && overshoot_bytes > limit_bytes / 4 {
            self.forgiven_bytes = overshoot_bytes + lowest_bytes / 2;
        }
        let counted_bytes = added_bytes.saturating_sub(self.forgiven_bytes);

        self.ceiling_bytes = self.ceiling_bytes.min(counted_bytes + step_bytes).max(lowest_bytes);
        let has_waited =
            counted_bytes >= self.ceiling_bytes && now >= *self.waiting_since.get_or_insert(now) + MAX_WAIT;
        if has_waited && counted_bytes < limit_bytes {
            self.ceiling_bytes = (counted_bytes + step_bytes).min(limit_bytes);
        } else if has_waited && !self.is_retry {
            return None;
        }
        if counted_bytes < self.ceiling_bytes {
            self.waiting_since = None;
        }
        Some(self.ceiling_bytes.saturating_sub(counted_bytes))
    }
}
