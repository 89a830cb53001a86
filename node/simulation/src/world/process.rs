//! Simulated processes: how they start and end, and their clock, threads and signals.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use keyfleet_platform::{self as platform, CpuTime, Files, Platform, Signal, Threads, Waker};

use super::allocator::{Account, uncharged};
use super::kernel::{self, Kernel};
use super::scheduler::{self, ThreadId};
use super::{Host, Time, breakpoint};

/// Time zero is this long after 1970.
const UNIX_ORIGIN: Duration = Duration::from_secs(1_800_000_000);
/// Each reading of a clock takes this long, so that a loop which is bounded by time ends.
const CLOCK_CREEP: Duration = Duration::from_nanos(500);

/// One run of a program. A restart is another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(pub(super) usize);

#[derive(Clone, Debug, PartialEq)]
pub enum Exit {
    Finished,
    Failed(String),
    Panicked(String),
    Killed,
}

pub struct ProcessState {
    pub host: Host,
    pub exit: Option<Exit>,
    pub is_frozen: bool,
    pub threads: Vec<ThreadId>,
    pub is_recheck_due: bool,
    /// How many of its threads stand just before a send.
    pub pending_sends: u32,
    pub memory: &'static Account,
    pub working_folder: PathBuf,
    signals: Option<(Sender<Signal>, Waker)>,
}

impl Host {
    /// Starts a process, which ends with all its threads when `main` returns.
    pub fn start(self, main: impl FnOnce(Platform) -> Result<(), String> + 'static) -> Process {
        kernel::with(|kernel| {
            assert!(kernel.host(self).has_power, "a host without power runs nothing");
            let process = Process(kernel.processes.len());
            kernel.processes.push(ProcessState {
                host: self,
                exit: None,
                is_frozen: false,
                threads: Vec::new(),
                is_recheck_due: false,
                pending_sends: 0,
                memory: Account::open(),
                working_folder: "/".into(),
                signals: None,
            });
            let run = move || {
                let outcome = main(process.platform());
                let exit = outcome.map_or_else(Exit::Failed, |()| Exit::Finished);
                kernel::with(|kernel| kernel.end_process(process, exit));
            };
            kernel.spawn(process, Box::new(run));
            process
        })
    }
}

impl Kernel {
    pub fn end_process(&mut self, process: Process, exit: Exit) {
        let state = self.process(process);
        if state.exit.is_some() {
            return;
        }
        state.exit = Some(exit);
        state.is_frozen = false;
        let host = state.host;
        self.host(host).disk.close_files_of(process);
        self.close_descriptors_of(process);
        self.wake_threads_of(process);
    }
}

impl Process {
    fn platform(self) -> Platform {
        let handle = Arc::new(self);
        Platform {
            clock: handle.clone(),
            threads: Threads::new(handle.clone()),
            files: Files::new(handle.clone()),
            network: handle.clone(),
            process: handle,
        }
    }

    pub fn host(self) -> Host {
        kernel::with(|kernel| kernel.process(self).host)
    }

    pub fn exit(self) -> Option<Exit> {
        kernel::with(|kernel| kernel.process(self).exit.clone())
    }

    /// A frozen process counts as running.
    pub fn is_running(self) -> bool {
        kernel::with(|kernel| kernel.process(self).exit.is_none())
    }

    /// SIGKILL.
    pub fn kill(self) {
        kernel::with(|kernel| kernel.end_process(self, Exit::Killed));
    }

    /// SIGTERM. As under Linux, it ends a process that does not listen for it yet.
    pub fn terminate(self) {
        let Some((sender, waker)) = kernel::with(|kernel| kernel.process(self).signals.clone()) else {
            return self.kill();
        };
        _ = uncharged(|| sender.send(Signal::Terminate));
        waker.wake();
    }

    /// SIGSTOP. Its host still accepts connections and bytes for it.
    pub fn freeze(self) {
        kernel::with(|kernel| {
            let state = kernel.process(self);
            state.is_frozen = state.exit.is_none();
        });
    }

    pub fn thaw(self) {
        kernel::with(|kernel| {
            kernel.process(self).is_frozen = false;
            kernel.wake_threads_of(self);
        });
    }
}

impl Kernel {
    fn read_clock(&mut self) -> Time {
        self.now += CLOCK_CREEP;
        self.now
    }
}

impl platform::Clock for Process {
    fn now(&self) -> Instant {
        kernel::with(|kernel| kernel.origin + kernel.read_clock())
    }

    fn unix_time(&self) -> Duration {
        kernel::with(|kernel| {
            let host = kernel.process(*self).host;
            UNIX_ORIGIN + kernel.host(host).clock_skew + kernel.read_clock()
        })
    }

    fn counter_nanos(&self) -> u64 {
        kernel::with(Kernel::read_clock).as_nanos() as u64
    }
}

impl platform::Scheduler for Process {
    fn spawn(&self, _: &str, work: Box<dyn FnOnce() + Send>) -> io::Result<()> {
        breakpoint::ensure_running(*self)?;
        kernel::with(|kernel| kernel.spawn(*self, work));
        Ok(())
    }

    fn sleep(&self, duration: Duration) {
        scheduler::sleep(duration);
    }

    fn wait(&self, timeout: Duration, attempt: &mut dyn FnMut(Duration) -> bool) {
        scheduler::wait_for_sibling(timeout, &mut || attempt(Duration::ZERO));
    }
}

impl platform::Process for Process {
    fn id(&self) -> u32 {
        self.0 as u32
    }

    fn executable(&self) -> PathBuf {
        "/keyfleet-node".into()
    }

    fn system_name(&self) -> String {
        "simulation".to_owned()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        kernel::with(|kernel| kernel.rng.fill(bytes));
    }

    fn signals(&self, waker: Waker) -> io::Result<Receiver<Signal>> {
        let (sender, receiver) = mpsc::channel();
        kernel::with(|kernel| kernel.process(*self).signals = Some((sender, waker)));
        Ok(receiver)
    }

    fn used_bytes(&self) -> usize {
        kernel::with(|kernel| kernel.process(*self).memory.bytes())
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
