//! This process, as Linux shows it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, mpsc};

use keyfleet_platform::{CpuTime, Process, Signal, Waker};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

const MAX_WAITING_SIGNALS: usize = 4;

static WAS_TERMINATED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Default::default);

/// A container's first process loses a signal that it has no handler for, and a kubelet sends SIGTERM only once.
pub fn keep_early_signals() {
    if std::process::id() == 1 {
        _ = signal_hook::flag::register(SIGTERM, WAS_TERMINATED.clone());
    }
}

pub struct SystemProcess;

impl Process for SystemProcess {
    fn id(&self) -> u32 {
        std::process::id()
    }

    fn executable(&self) -> PathBuf {
        std::env::current_exe().unwrap_or_default()
    }

    fn system_name(&self) -> String {
        let system = rustix::system::uname();
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy()).join(" ")
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("Linux has random bytes once it has started");
    }

    fn signals(&self, waker: Waker) -> io::Result<mpsc::Receiver<Signal>> {
        // The last two are caught only so that they do not end the process.
        let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
        let (sender, receiver) = mpsc::sync_channel(MAX_WAITING_SIGNALS);
        if WAS_TERMINATED.load(Ordering::SeqCst) {
            _ = sender.try_send(Signal::Terminate);
        }
        crate::process::spawn("signals", move || {
            for number in signals.forever().filter(|&number| matches!(number, SIGTERM | SIGINT)) {
                _ = sender.try_send(if number == SIGTERM { Signal::Terminate } else { Signal::Interrupt });
                waker.wake();
            }
        })?;
        Ok(receiver)
    }

    fn used_bytes(&self) -> usize {
        crate::allocator::used_bytes()
    }

    fn resident_bytes(&self) -> usize {
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
        statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0) * rustix::param::page_size()
    }

    fn cpu_time(&self) -> [CpuTime; 2] {
        ["/proc/self/stat", "/proc/thread-self/stat"].map(read_cpu_time)
    }

    fn descriptor_limit(&self) -> Option<u64> {
        let limit = getrlimit(Resource::Nofile);
        let is_raised = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).is_ok();
        if is_raised { limit.maximum } else { limit.current }
    }
}

/// User and system time are the 12th and 13th fields after the program's name.
fn read_cpu_time(path: &str) -> CpuTime {
    let stat = std::fs::read_to_string(path).unwrap_or_default();
    let mut fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11);
    let mut next_seconds = || {
        let ticks = fields.next().and_then(|ticks| ticks.parse().ok()).unwrap_or(0.0);
        ticks / rustix::param::clock_ticks_per_second() as f64
    };
    CpuTime { user_seconds: next_seconds(), system_seconds: next_seconds() }
}
