//! The time as commands see it. It stands still during a command, a transaction or a script, so
//! that no key expires halfway through one.
//!
//! Every command is timed, so within a turn only the platform's cheap counter is read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_platform::Clock as Source;

#[derive(Clone)]
pub struct Clock {
    source: Arc<dyn Source>,
    anchor: Anchor,
    /// Since the anchor.
    nanos: u64,
    now_ms: i64,
}

/// One moment on all three of the source's clocks.
#[derive(Clone, Copy)]
struct Anchor {
    steady: Instant,
    unix_nanos: u64,
    counter: Moment,
}

impl Anchor {
    fn now(source: &dyn Source) -> Self {
        Self {
            steady: source.now(),
            unix_nanos: source.unix_time().as_nanos() as u64,
            counter: Moment(source.counter_nanos()),
        }
    }
}

/// A reading of the counter, to time something from.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Clock {
    pub(crate) fn new(source: Arc<dyn Source>) -> Self {
        let mut clock = Self { anchor: Anchor::now(&*source), source, nanos: 0, now_ms: 0 };
        clock.set(0);
        clock
    }

    /// Reads the time again, and follows any change to the system's clock.
    pub fn synchronise(&mut self) {
        self.anchor = Anchor::now(&*self.source);
        self.set(0);
    }

    /// Moves on to the present. Returns by how many nanoseconds.
    #[inline]
    pub fn advance(&mut self) -> u64 {
        let before = self.nanos;
        self.set(self.nanos_since(self.anchor.counter).max(before));
        self.nanos - before
    }

    #[inline]
    fn set(&mut self, nanos: u64) {
        self.nanos = nanos;
        self.now_ms = ((self.anchor.unix_nanos + nanos) / 1_000_000) as i64;
    }

    /// The true time, even while this clock stands still.
    #[inline]
    pub fn present(&self) -> Instant {
        self.source.now()
    }

    /// The time that has truly passed since `earlier`.
    pub fn since(&self, earlier: Instant) -> Duration {
        self.present().saturating_duration_since(earlier)
    }

    /// A cheaper [`Self::present`].
    #[inline]
    pub(crate) fn moment(&self) -> Moment {
        Moment(self.source.counter_nanos())
    }

    #[inline]
    pub(crate) fn nanos_since(&self, moment: Moment) -> u64 {
        self.source.counter_nanos().saturating_sub(moment.0)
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
