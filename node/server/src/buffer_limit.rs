//! The limit on the memory that a snapshot or a slot move holds for its reader.
//!
//! Past the limit the job is given up, and the data stays. But a job that writes always outrun would never
//! end. So from half the limit on, writes wait a little between turns, the longer the nearer the limit is.
//! No client waits for a reader that has stopped.

use std::time::{Duration, Instant};

use keyfleet_engine::{Engine, PauseReason, PauseScope};

/// The part of a default limit that does not depend on the size of the data.
const FIXED_BYTES: usize = 16 << 20;
/// A reader that has taken nothing for this long has stopped, and no client waits for it.
const STOPPED_AFTER: Duration = Duration::from_secs(1);
/// How long writes wait between turns just below the limit.
const MAX_PAUSE_MS: usize = 30;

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
    pub may_slow_writes: bool,
    progress: usize,
    progressed_at: Instant,
}

impl BufferLimit {
    pub fn new(engine: &Engine) -> Self {
        Self {
            used_at_start: engine.memory.used_bytes(),
            may_slow_writes: true,
            progress: 0,
            progressed_at: engine.clock.now(),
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
            return false;
        }
        let is_reading = now < self.progressed_at + STOPPED_AFTER;
        let half = usage.limit_bytes / 2;
        if self.may_slow_writes && is_reading && added_bytes > half {
            slow_writes(engine, (added_bytes - half) * MAX_PAUSE_MS / (usage.limit_bytes - half));
        }
        true
    }
}

/// The clients that the last pause has let go get their turn before the next one starts.
fn slow_writes(engine: &mut Engine, pause_ms: usize) {
    if !engine.pauses.has(PauseReason::SlowReader) && !engine.clients.has_resumed() {
        engine.pauses.start(PauseReason::SlowReader, PauseScope::Writes, engine.clock.now_ms() + pause_ms as i64);
    }
}
