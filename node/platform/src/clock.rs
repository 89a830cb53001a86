//! The time.

use std::time::{Duration, Instant};

pub trait Clock: Send + Sync {
    /// It never goes back.
    fn now(&self) -> Instant;

    /// The time since 1970, which a person may set.
    fn unix_time(&self) -> Duration;

    /// Nanoseconds since some moment. It is read for every command, so it must be cheaper than [`Self::now`].
    fn counter_nanos(&self) -> u64;
}
