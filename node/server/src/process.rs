//! The node as a process: its limit on clients, daemonizing, and its supervisor.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread::JoinHandle;

use keyfleet_config::{Config, Supervision};
use keyfleet_platform::Process;

/// Descriptors kept back from clients, for files, listeners and peers.
const RESERVED_DESCRIPTORS: u64 = 32;
/// Set for the copy of the process that goes on in the background.
const DAEMON_MARK: &str = "KEYFLEET_DAEMON";

/// For threads that a simulation never needs. All others start through the platform.
pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

/// Raises the limit on open files as far as allowed, and returns how many clients fit under it.
pub fn client_capacity(process: &dyn Process) -> usize {
    process.descriptor_limit().map_or(usize::MAX, |count| count.saturating_sub(RESERVED_DESCRIPTORS).max(1) as usize)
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
