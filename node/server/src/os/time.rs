//! The system's clocks, and its scheduler.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use keyfleet_platform::{Clock, Scheduler};

/// `quanta` reads the processor's own counter where that is steady, and otherwise the system's clock.
pub struct SystemClock {
    counter: quanta::Clock,
    first_count: u64,
}

impl SystemClock {
    pub fn new() -> Self {
        let counter = quanta::Clock::new();
        Self { first_count: counter.raw(), counter }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn counter_nanos(&self) -> u64 {
        self.counter.delta_as_nanos(self.first_count, self.counter.raw())
    }
}

pub struct SystemScheduler;

impl Scheduler for SystemScheduler {
    fn spawn(&self, name: &str, work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        crate::process::spawn(name, work).map(drop)
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }

    fn wait(&self, timeout: Duration, attempt: &mut dyn FnMut(Duration) -> bool) {
        attempt(timeout);
    }
}
