//! An engine in the test's own process, on a clock and a count of memory that the test sets.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use keyfleet_engine::client::Peer;
use keyfleet_engine::prelude::*;
use keyfleet_engine::{Channel, HostCommand, Routing, Setup};
use keyfleet_platform::{Clock, CpuTime, Process, Scheduler, Signal, Threads, Waker};

const START_MS: u64 = 1_700_000_000_000;

pub struct Machine {
    seed: u64,
    started: Instant,
    pub elapsed_ms: AtomicU64,
    pub used_bytes: AtomicUsize,
}

impl Clock for Machine {
    fn now(&self) -> Instant {
        self.started + Duration::from_nanos(self.counter_nanos())
    }

    fn unix_time(&self) -> Duration {
        Duration::from_millis(START_MS + self.elapsed_ms.load(Relaxed))
    }

    fn counter_nanos(&self) -> u64 {
        self.elapsed_ms.load(Relaxed) * 1_000_000
    }
}

impl Process for Machine {
    fn id(&self) -> u32 {
        1
    }

    fn executable(&self) -> PathBuf {
        PathBuf::new()
    }

    fn system_name(&self) -> String {
        String::new()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        fastrand::Rng::with_seed(self.seed).fill(bytes);
    }

    fn signals(&self, _: Waker) -> io::Result<Receiver<Signal>> {
        Ok(mpsc::channel().1)
    }

    fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    fn resident_bytes(&self) -> usize {
        self.used_bytes()
    }

    fn cpu_time(&self) -> [CpuTime; 2] {
        Default::default()
    }

    fn descriptor_limit(&self) -> Option<u64> {
        None
    }
}

/// With no thread to be had, the engine frees every value itself.
impl Scheduler for Machine {
    fn spawn(&self, _: &str, _: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, duration: Duration) {
        self.elapsed_ms.fetch_add(duration.as_millis() as u64, Relaxed);
    }

    fn wait(&self, _: Duration, attempt: &mut dyn FnMut(Duration) -> bool) {
        attempt(Duration::ZERO);
    }
}

/// A host that has no commands of its own and no peers, and serves every slot.
pub struct Alone;

impl Host for Alone {
    fn run(&mut self, _: &mut Engine, _: HostCommand, _: Call<'_>) -> Outcome {
        unreachable!("this host has no commands")
    }

    fn route(&mut self, _: &mut Engine, _: Routing<'_>) -> Outcome {
        Ok(())
    }

    fn publish(&mut self, _: ClientId, _: Channel, _: &[u8], _: &[u8]) {}

    fn keep_alive(&mut self) {}

    fn serve_while_busy(&mut self, _: &mut Engine) {}

    fn waker(&self) -> Waker {
        Waker::new(|| {})
    }
}

pub fn start(seed: u64, config: Config) -> (Engine, Arc<Machine>) {
    let machine = Arc::new(Machine { seed, started: Instant::now(), elapsed_ms: 0.into(), used_bytes: 0.into() });
    let engine = Engine::new(Setup {
        commands: Vec::new(),
        modules: keyfleet_modules::all(),
        slot_of: config.cluster_enabled.then_some(keyfleet_cluster::key_slot as _),
        config,
        clock: machine.clone(),
        threads: Threads::new(machine.clone()),
        process: machine.clone(),
    });
    (engine, machine)
}

pub fn connect(engine: &mut Engine) -> ClientId {
    let peer = Peer { address: String::new(), local_address: String::new(), fd: -1, is_local: true, is_tls: false };
    engine.connect(peer, ClientFlags::empty())
}
