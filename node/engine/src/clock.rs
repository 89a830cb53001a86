//! The time as commands see it. It stands still during a command, a transaction or a script, so
//! that no key expires halfway through one.
//!
//! Every command is timed, so within a turn the processor's own counter is read, which is cheaper
//! than the system's clock. Where that counter is not steady, `quanta` reads the system's.

use std::time::{Duration, Instant, SystemTime};

pub struct Clock {
    counter: quanta::Clock,
    anchor: Anchor,
    /// Since the anchor.
    nanos: u64,
    now_ms: i64,
}

/// One moment on all three clocks.
struct Anchor {
    steady: Instant,
    unix_nanos: u64,
    count: u64,
}

impl Anchor {
    fn now(counter: &quanta::Clock) -> Self {
        let unix_nanos = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64);
        Self { steady: Instant::now(), unix_nanos, count: counter.raw() }
    }
}

/// A reading of the counter, to time something from.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Default for Clock {
    fn default() -> Self {
        let counter = quanta::Clock::new();
        let mut clock = Self { anchor: Anchor::now(&counter), counter, nanos: 0, now_ms: 0 };
        clock.set(0);
        clock
    }
}

impl Clock {
    /// Reads the time again, and follows any change to the system's clock.
    pub fn synchronise(&mut self) {
        self.anchor = Anchor::now(&self.counter);
        self.set(0);
    }

    /// Moves on to the present. Returns by how many nanoseconds.
    #[inline]
    pub fn advance(&mut self) -> u64 {
        let before = self.nanos;
        self.set(self.counter.delta_as_nanos(self.anchor.count, self.counter.raw()).max(before));
        self.nanos - before
    }

    #[inline]
    fn set(&mut self, nanos: u64) {
        self.nanos = nanos;
        self.now_ms = ((self.anchor.unix_nanos + nanos) / 1_000_000) as i64;
    }

    /// The present, while the clock stands still.
    #[inline]
    pub(crate) fn moment(&self) -> Moment {
        Moment(self.counter.raw())
    }

    #[inline]
    pub(crate) fn nanos_since(&self, moment: Moment) -> u64 {
        self.counter.delta_as_nanos(moment.0, self.counter.raw())
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.anchor.steady + Duration::from_nanos(self.nanos)
    }

    /// Microseconds since 1970.
    pub fn now_us(&self) -> i64 {
        ((self.anchor.unix_nanos + self.nanos) / 1000) as i64
    }

    /// Milliseconds since 1970.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.now_ms
    }
}
