//! The network as a process sees it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use keyfleet_platform::{Descriptor, Listener, Network, Poller, Socket};

use super::Kind;
use super::poller::PollerState;
use super::tcp::Endpoint;
use crate::world::kernel::{self, Kernel};
use crate::world::{Call, Process, breakpoint, scheduler};

const DNS_LATENCY: Duration = Duration::from_millis(1);
/// As under Linux, when a socket names none.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(75);
const KEEPALIVE_PROBES: u32 = 3;
/// Hosts have no IPv6 address.
const EADDRNOTAVAIL: i32 = 99;

/// An open descriptor.
pub struct Handle {
    pub process: Process,
    pub descriptor: Descriptor,
}

struct Stream {
    handle: Handle,
    /// Zero if it does not block.
    read_timeout: Cell<Duration>,
    write_timeout: Cell<Duration>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        kernel::with(|kernel| kernel.close(self.descriptor));
    }
}

/// Tries `attempt` whenever something happens to the descriptor, for as long as it would block and `timeout` allows.
pub fn block_on<T>(
    handle: &Handle,
    timeout: Duration,
    mut attempt: impl FnMut(&mut Kernel) -> io::Result<T>,
) -> io::Result<T> {
    let deadline = scheduler::now().saturating_add(timeout);
    loop {
        breakpoint::ensure_running(handle.process)?;
        let outcome = kernel::with(|kernel| {
            let outcome = attempt(kernel);
            let must_wait =
                kernel.now < deadline && outcome.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
            let thread = kernel.running_thread();
            if let Some(object) = kernel.network.object(handle.descriptor) {
                object.waiter = must_wait.then_some(thread);
            }
            (!must_wait).then_some(outcome)
        });
        if let Some(outcome) = outcome {
            return outcome;
        }
        _ = scheduler::park(deadline);
    }
}

impl Stream {
    fn new(process: Process, descriptor: Descriptor) -> Self {
        Self { handle: Handle { process, descriptor }, read_timeout: Cell::default(), write_timeout: Cell::default() }
    }

    fn inspect<T>(&self, look: impl FnOnce(&Endpoint) -> io::Result<T>) -> io::Result<T> {
        kernel::with(|kernel| look(kernel.network.endpoint(self.descriptor()).ok_or(ErrorKind::BrokenPipe)?))
    }

    fn read_within(&self, buffer: &mut [u8], timeout: Duration) -> io::Result<usize> {
        breakpoint::enter(self.handle.process, Call::Receive)?;
        block_on(&self.handle, timeout, |kernel| kernel.receive(self.descriptor(), buffer))
    }
}

impl Network for Process {
    fn poller(&self) -> io::Result<Arc<dyn Poller>> {
        breakpoint::ensure_running(*self)?;
        let descriptor = kernel::with(|kernel| kernel.network.add(*self, Kind::Poller(PollerState::default())));
        Ok(Arc::new(Handle { process: *self, descriptor }))
    }

    fn listen(&self, address: SocketAddr, _: i32) -> io::Result<Box<dyn Listener>> {
        breakpoint::ensure_running(*self)?;
        let port = (self.host(), address.port());
        let descriptor = kernel::with(|kernel| {
            if address.is_ipv6() {
                return Err(io::Error::from_raw_os_error(EADDRNOTAVAIL));
            } else if kernel.network.listeners.contains_key(&port) {
                return Err(ErrorKind::AddrInUse.into());
            }
            let descriptor = kernel.network.add(*self, Kind::Listener(VecDeque::new()));
            kernel.network.listeners.insert(port, descriptor);
            Ok(descriptor)
        })?;
        Ok(Box::new(Handle { process: *self, descriptor }))
    }

    fn start_connect(&self, target: SocketAddr, _: Option<IpAddr>) -> io::Result<Box<dyn Socket>> {
        breakpoint::ensure_running(*self)?;
        Ok(Box::new(Stream::new(*self, kernel::with(|kernel| kernel.start_connect(*self, target)))))
    }

    fn connect(&self, target: SocketAddr, _: Option<IpAddr>, timeout: Duration) -> io::Result<Box<dyn Socket>> {
        breakpoint::ensure_running(*self)?;
        let stream = Stream::new(*self, kernel::with(|kernel| kernel.start_connect(*self, target)));
        let connected = block_on(&stream.handle, timeout, |kernel| {
            let endpoint = kernel.network.endpoint(stream.descriptor()).ok_or(ErrorKind::BrokenPipe)?;
            endpoint.peer.ok_or(endpoint.error.unwrap_or(ErrorKind::WouldBlock).into())
        });
        match connected {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(ErrorKind::TimedOut.into()),
            outcome => outcome?,
        };
        stream.set_timeouts(Duration::MAX, Duration::MAX)?;
        Ok(Box::new(stream))
    }

    fn resolve(&self, name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if let Ok(ip) = name.parse() {
            return Ok(vec![SocketAddr::new(ip, port)]);
        }
        scheduler::sleep(kernel::with(|kernel| kernel.latency(DNS_LATENCY)));
        let host = kernel::with(|kernel| kernel.names.get(name).copied()).ok_or(ErrorKind::NotFound)?;
        Ok(vec![SocketAddr::new(host.ip(), port)])
    }
}

impl Listener for Handle {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        breakpoint::enter(self.process, Call::Receive)?;
        let accepted = kernel::with(|kernel| match &mut kernel.network.object(self.descriptor)?.kind {
            Kind::Listener(waiting) => waiting.pop_front(),
            _ => None,
        });
        Ok(Box::new(Stream::new(self.process, accepted.ok_or(ErrorKind::WouldBlock)?)))
    }

    fn descriptor(&self) -> Descriptor {
        self.descriptor
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_within(buffer, self.read_timeout.get())
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        breakpoint::enter(self.handle.process, Call::Send(bytes))?;
        block_on(&self.handle, self.write_timeout.get(), |kernel| kernel.send(self.descriptor(), bytes))
    }

    /// A caller takes a short write for a full socket, so all the slices go as one.
    fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
        let bytes = kernel::with(|kernel| {
            let mut bytes = Vec::new();
            for slice in slices {
                let room = kernel.network.window_bytes + 1 - bytes.len();
                bytes.extend_from_slice(&slice[..slice.len().min(room)]);
            }
            bytes
        });
        self.write(&bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Socket for Stream {
    fn descriptor(&self) -> Descriptor {
        self.handle.descriptor
    }

    fn local_address(&self) -> io::Result<SocketAddr> {
        self.inspect(|endpoint| Ok(endpoint.local))
    }

    fn peer_address(&self) -> io::Result<SocketAddr> {
        self.inspect(|endpoint| endpoint.peer.map(|_| endpoint.remote).ok_or(ErrorKind::NotConnected.into()))
    }

    fn take_error(&self) -> io::Result<Option<io::Error>> {
        self.inspect(|endpoint| Ok(endpoint.error.map(io::Error::from)))
    }

    fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_within(buffer, Duration::ZERO)
    }

    fn set_timeouts(&self, read: Duration, write: Duration) -> io::Result<()> {
        self.read_timeout.set(read);
        self.write_timeout.set(write);
        Ok(())
    }

    fn stop_blocking(&self) -> io::Result<()> {
        self.set_timeouts(Duration::ZERO, Duration::ZERO)
    }

    fn set_nodelay(&self, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn set_keepalive(&self, idle: Duration, interval: Option<Duration>) -> io::Result<()> {
        let period = idle + interval.unwrap_or(KEEPALIVE_INTERVAL) * KEEPALIVE_PROBES;
        kernel::with(|kernel| kernel.set_keepalive(self.descriptor(), period));
        Ok(())
    }

    fn interrupter(&self) -> io::Result<Box<dyn Fn() + Send + Sync>> {
        let socket = self.descriptor();
        Ok(Box::new(move || kernel::with(|kernel| kernel.shut_down(socket))))
    }
}
