//! The time as commands see it. It stands still during a command, a transaction or a script, so
//! that no key expires halfway through one.

use std::time::{Instant, SystemTime};

pub struct Clock {
    now: Instant,
    now_us: i64,
    /// One moment on both clocks, so that one reading of the steady clock gives both times.
    anchor: (Instant, i64),
}

impl Default for Clock {
    fn default() -> Self {
        let now = Instant::now();
        let now_us = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as i64);
        Self { now, now_us, anchor: (now, now_us) }
    }
}

impl Clock {
    /// Reads the time again, and follows any change to the system's clock.
    pub fn synchronise(&mut self) {
        *self = Self::default();
    }

    #[inline]
    pub fn advance_to(&mut self, now: Instant) {
        let elapsed = now.duration_since(self.anchor.0);
        self.now = now;
        self.now_us = self.anchor.1 + elapsed.as_secs() as i64 * 1_000_000 + i64::from(elapsed.subsec_micros());
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Microseconds since 1970.
    pub fn now_us(&self) -> i64 {
        self.now_us
    }

    /// Milliseconds since 1970.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.now_us / 1000
    }
}
