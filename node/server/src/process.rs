//! The node as a process: its limits, signals, supervisor and background threads.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread::JoinHandle;

use keyfleet_config::{Config, Supervision};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

/// Descriptors kept back from clients, for files, listeners and peers.
const RESERVED_DESCRIPTORS: u64 = 32;
/// Set for the copy of the process that goes on in the background.
const DAEMON_MARK: &str = "KEYFLEET_DAEMON";

/// Ends the executor's wait for the network, from another thread.
#[derive(Clone)]
pub struct Waker(Arc<mio::Waker>);

impl Waker {
    pub fn new(waker: mio::Waker) -> Self {
        Self(Arc::new(waker))
    }

    pub fn wake(&self) {
        // If this fails, the next periodic turn notices the news instead.
        _ = self.0.wake();
    }
}

pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

/// 40 random hexadecimal digits.
pub fn random_id() -> String {
    // std seeds each `RandomState` from the system, so equal clocks and process ids do not matter.
    let word = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
    format!("{:016x}{:016x}{:08x}", word(), word(), word() as u32)
}

/// Raises the limit on open files as far as allowed, and returns how many clients fit under it.
pub fn client_capacity() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let is_raised = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).is_ok();
    let descriptors = if is_raised { limit.maximum } else { limit.current };
    descriptors.map_or(usize::MAX, |count| count.saturating_sub(RESERVED_DESCRIPTORS).max(1) as usize)
}

/// Starts the program again without a terminal. Returns whether this is the copy that goes on.
pub fn daemonize() -> io::Result<bool> {
    if std::env::var_os(DAEMON_MARK).is_some() {
        rustix::process::setsid()?;
        return Ok(true);
    }
    let mut arguments = std::env::args_os();
    let mut copy = Command::new(std::env::current_exe()?);
    copy.arg0(arguments.next().unwrap_or_default()).args(arguments).env(DAEMON_MARK, "1");
    copy.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    Ok(false)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Terminate,
    Interrupt,
}

static WAS_TERMINATED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Default::default);

/// A container's first process loses a signal that it has no handler for, and a kubelet sends SIGTERM only once.
pub fn keep_early_signals() {
    if std::process::id() == 1 {
        _ = signal_hook::flag::register(SIGTERM, WAS_TERMINATED.clone());
    }
}

pub fn listen_for_signals(waker: Waker) -> io::Result<mpsc::Receiver<Signal>> {
    // The last two are caught only so that they do not end the process.
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
    let (sender, receiver) = mpsc::sync_channel(4);
    if WAS_TERMINATED.load(Ordering::SeqCst) {
        _ = sender.try_send(Signal::Terminate);
    }
    spawn("signals", move || {
        for number in signals.forever().filter(|&number| matches!(number, SIGTERM | SIGINT)) {
            _ = sender.try_send(if number == SIGTERM { Signal::Terminate } else { Signal::Interrupt });
            waker.wake();
        }
    })?;
    Ok(receiver)
}

/// Sends systemd a line such as `READY=1`, if `supervised` asks for it.
pub fn tell_supervisor(config: &Config, state: &str) {
    let Some(name) = std::env::var("NOTIFY_SOCKET").ok().filter(|_| config.supervised != Supervision::No) else {
        return;
    };
    let address =
        name.strip_prefix('@').map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    if let Err(error) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)) {
        tracing::warn!("Cannot reach systemd at {name}: {error}");
    }
}

/// The resident memory of the process.
pub fn resident_bytes() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0) * rustix::param::page_size()
}
