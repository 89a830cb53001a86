//! The limit on the memory that a snapshot or a slot move holds for its reader.
//!
//! Past the limit the job is given up, and clients notice nothing. If the writes that outran it went on, it
//! would never end. So for a while after that, a job that nears its limit slows the writes down instead,
//! as long as its reader is getting on.

use std::time::{Duration, Instant};

use keyfleet_engine::{Engine, PauseReason, PauseScope};

/// The part of a default limit that does not depend on the size of the data.
const FIXED_BYTES: usize = 16 << 20;
/// How long after an overflow new jobs may slow writes. It outlasts the longest backoff of a rewrite.
const SLOWING_PERIOD: Duration = Duration::from_secs(15 * 60);
/// A reader that has taken nothing for this long has stopped, and no client waits for it.
const STOPPED_AFTER: Duration = Duration::from_secs(1);
/// Slowed writes wait this long between turns.
const PAUSE_MS: i64 = 10;

/// The limit that a directive's value stands for now.
pub fn limit_bytes(setting: usize, engine: &Engine) -> usize {
    if setting == 0 { FIXED_BYTES + engine.counted_bytes() / 10 } else { setting }
}

/// A job's figures at one moment.
pub struct Usage {
    pub held_bytes: usize,
    pub limit_bytes: usize,
    /// Any number that changes when the reader takes something.
    pub progress: usize,
}

pub struct BufferLimit {
    used_at_start: usize,
    may_slow_writes: bool,
    progress: usize,
    progressed_at: Instant,
}

impl BufferLimit {
    pub fn new(engine: &Engine) -> Self {
        let now = engine.clock.now();
        Self {
            used_at_start: engine.memory.used_bytes(),
            may_slow_writes: engine.memory.last_overflow.is_some_and(|at| now < at + SLOWING_PERIOD),
            progress: 0,
            progressed_at: now,
        }
    }

    /// Call it every turn. Returns false when the job must be given up.
    pub fn enforce(&mut self, engine: &mut Engine, usage: Usage) -> bool {
        let now = engine.clock.now();
        if std::mem::replace(&mut self.progress, usage.progress) != usage.progress {
            self.progressed_at = now;
        }
        // Deleted data that the job still holds costs nothing until new data has taken its place.
        let added_bytes = usage.held_bytes.min(engine.memory.used_bytes().saturating_sub(self.used_at_start));
        if added_bytes > usage.limit_bytes {
            engine.memory.overflow_count += 1;
            engine.memory.last_overflow = Some(now);
            return false;
        }
        let is_reading = now < self.progressed_at + STOPPED_AFTER;
        if self.may_slow_writes && is_reading && added_bytes > usage.limit_bytes / 2 {
            slow_writes(engine);
        }
        true
    }
}

/// The clients that the last pause has let go get their turn before the next one starts.
fn slow_writes(engine: &mut Engine) {
    if !engine.pauses.has(PauseReason::SlowReader) && !engine.clients.has_resumed() {
        engine.pauses.start(PauseReason::SlowReader, PauseScope::Writes, engine.clock.now_ms() + PAUSE_MS);
    }
}
