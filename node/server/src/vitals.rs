//! What the node knows of its own run: who it is, and how busy it has lately been.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use keyfleet_platform::Platform;

use crate::net::Counters;

const RATE_SAMPLES: usize = 16;

/// The counters whose rates INFO gives.
#[derive(Clone, Copy)]
pub enum Rate {
    Commands,
    BytesIn,
    BytesOut,
    ReplicationBytesIn,
    ReplicationBytesOut,
    Turns,
    BusyMicros,
}

pub struct Vitals {
    pub run_id: String,
    pub started: Instant,
    pub startup_bytes: usize,
    /// By DEBUG PAUSE-CRON.
    pub is_cron_paused: bool,
    pub turns: u64,
    pub busy_time: Duration,
    samples: VecDeque<(Instant, [u64; 7])>,
}

impl Vitals {
    pub fn new(Platform { clock, process, .. }: &Platform) -> Self {
        Self {
            run_id: process.random_id(),
            started: clock.now(),
            startup_bytes: process.used_bytes(),
            is_cron_paused: false,
            turns: 0,
            busy_time: Duration::ZERO,
            samples: VecDeque::new(),
        }
    }

    pub fn reset(&mut self) {
        self.turns = 0;
        self.busy_time = Duration::ZERO;
        self.samples.clear();
    }

    pub fn count_turn(&mut self, duration: Duration) {
        self.turns += 1;
        self.busy_time += duration;
    }

    pub fn sample(&mut self, now: Instant, command_count: u64, net: &Counters) {
        let counts = [
            command_count,
            net.bytes_in + net.replication_bytes_in,
            net.bytes_out + net.replication_bytes_out,
            net.replication_bytes_in,
            net.replication_bytes_out,
            self.turns,
            self.busy_time.as_micros() as u64,
        ];
        self.samples.push_front((now, counts));
        self.samples.truncate(RATE_SAMPLES);
    }

    pub fn per_second(&self, rate: Rate) -> f64 {
        match (self.samples.front(), self.samples.back()) {
            (Some((end, last)), Some((start, first))) if end > start => {
                (last[rate as usize] - first[rate as usize]) as f64 / (*end - *start).as_secs_f64()
            }
            _ => 0.0,
        }
    }
}
