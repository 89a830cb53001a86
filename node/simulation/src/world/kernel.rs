//! The state of a whole world. Handles hold only numbers, and find it through their real thread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use xxhash_rust::xxh64::Xxh64;

use super::allocator::uncharged;
use super::breakpoint::Breakpoint;
use super::disk::Disk;
use super::log::Line;
use super::network::Network;
use super::process::ProcessState;
use super::scheduler::Scheduler;
use super::{Host, Process, Time};

pub struct Kernel {
    pub now: Time,
    /// What `Instant` a process is told for time zero.
    pub origin: Instant,
    pub rng: fastrand::Rng,
    pub scheduler: Scheduler,
    pub hosts: Vec<HostState>,
    pub processes: Vec<ProcessState>,
    pub network: Network,
    pub names: BTreeMap<String, Host>,
    pub breakpoint: Option<Breakpoint>,
    pub log: Vec<Line>,
    /// Of every byte that is sent or written, with its time. Two runs of a seed must agree on it.
    pub trace: Xxh64,
}

pub struct HostState {
    pub name: String,
    pub ip: IpAddr,
    pub has_power: bool,
    /// How far its calendar clock is ahead.
    pub clock_skew: Duration,
    pub disk: Disk,
}

thread_local! {
    static KERNEL: RefCell<Option<Box<Kernel>>> = const { RefCell::new(None) };
}

/// `work` must not wait, nor run any code of a simulated process.
pub fn with<T>(work: impl FnOnce(&mut Kernel) -> T) -> T {
    uncharged(|| KERNEL.with_borrow_mut(|kernel| work(kernel.as_mut().expect("a world runs on this thread"))))
}

pub fn exists() -> bool {
    KERNEL.with(|kernel| kernel.try_borrow().is_ok_and(|kernel| kernel.is_some()))
}

pub fn create(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let kernel = Kernel {
        now: Time::ZERO,
        #[expect(clippy::disallowed_methods, reason = "an `Instant` can only be made from another")]
        origin: Instant::now(),
        scheduler: Scheduler::default(),
        hosts: Vec::new(),
        processes: Vec::new(),
        network: Network::new(&mut rng),
        names: BTreeMap::new(),
        breakpoint: None,
        log: Vec::new(),
        trace: Xxh64::new(0),
        rng,
    };
    let earlier = KERNEL.replace(Some(Box::new(kernel)));
    assert!(earlier.is_none(), "a thread runs one world at a time");
}

pub fn take() -> Box<Kernel> {
    KERNEL.take().expect("a world runs on this thread")
}

impl Kernel {
    pub fn host(&mut self, host: Host) -> &mut HostState {
        &mut self.hosts[host.0]
    }

    pub fn process(&mut self, process: Process) -> &mut ProcessState {
        &mut self.processes[process.0]
    }

    pub fn record(&mut self, bytes: &[u8]) {
        self.trace.update(&self.now.as_nanos().to_le_bytes());
        self.trace.update(bytes);
    }

    /// Usually between `typical` and twice that, and now and then up to thirty times as long.
    pub fn latency(&mut self, typical: Duration) -> Duration {
        let nanos = typical.as_nanos() as u64;
        let factor = if self.rng.u8(..50) == 0 { 30 } else { 2 };
        Duration::from_nanos(self.rng.u64(nanos..=nanos * factor))
    }
}
