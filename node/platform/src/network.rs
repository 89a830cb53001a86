//! Stream sockets, DNS, and waiting for events as with epoll.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

/// Names a socket, a listener or a poller within its process.
pub type Descriptor = i32;

/// Chosen by whoever registers a descriptor, and given back with its events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token(pub usize);

/// Events are edge-triggered: there is no further one until more arrives, or room returns after a write lacked it.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub token: Token,
    pub is_readable: bool,
    pub is_writable: bool,
    /// The peer has closed its side, or the connection has failed.
    pub is_closed: bool,
}

pub trait Network: Send + Sync {
    fn poller(&self) -> io::Result<Arc<dyn Poller>>;

    fn listen(&self, address: SocketAddr, backlog: i32) -> io::Result<Box<dyn Listener>>;

    /// A socket that does not block, and is still connecting. An event tells when that has worked or failed.
    fn start_connect(&self, target: SocketAddr, source: Option<IpAddr>) -> io::Result<Box<dyn Socket>>;

    /// A connected socket that blocks.
    fn connect(&self, target: SocketAddr, source: Option<IpAddr>, timeout: Duration) -> io::Result<Box<dyn Socket>>;

    /// It may block for long, unless `host` is an IP address.
    fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>>;
}

impl dyn Network {
    /// [`Network::connect`] to the first address of `host` that answers.
    pub fn connect_to_host(
        &self,
        (host, port): (&str, u16),
        source: Option<IpAddr>,
        timeout: Duration,
    ) -> io::Result<Box<dyn Socket>> {
        let mut last_error = io::Error::new(ErrorKind::AddrNotAvailable, "the name has no address");
        for address in self.resolve(host, port)? {
            match self.connect(address, source, timeout) {
                Ok(socket) => return Ok(socket),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

pub trait Poller: Send + Sync {
    /// Replaces `events` with those that have happened, after waiting up to `timeout` for the first.
    fn wait(&self, events: &mut Vec<Event>, timeout: Option<Duration>) -> io::Result<()>;

    /// Watches a descriptor until it is closed. What is ready already raises an event too.
    fn register(&self, descriptor: Descriptor, token: Token) -> io::Result<()>;

    /// A poller has at most one.
    fn waker(&self, token: Token) -> io::Result<Waker>;

    /// With it, another poller can watch whether this one has events.
    fn descriptor(&self) -> Descriptor;
}

/// Ends a poller's wait, from any thread.
#[derive(Clone)]
pub struct Waker(Arc<dyn Fn() + Send + Sync>);

impl Waker {
    pub fn new(wake: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new(wake))
    }

    pub fn wake(&self) {
        (self.0)();
    }
}

pub trait Listener: Send {
    /// It fails with `WouldBlock` when nobody is waiting. The socket does not block.
    fn accept(&self) -> io::Result<Box<dyn Socket>>;

    fn descriptor(&self) -> Descriptor;
}

/// A read or write fails with `WouldBlock` if it cannot go on now, or, on a socket that blocks, within its timeout.
pub trait Socket: Read + Write + Send {
    fn descriptor(&self) -> Descriptor;

    fn local_address(&self) -> io::Result<SocketAddr>;

    /// It fails while the socket is connecting.
    fn peer_address(&self) -> io::Result<SocketAddr>;

    /// Why connecting has failed, if it has.
    fn take_error(&self) -> io::Result<Option<io::Error>>;

    /// A read that does not wait, even on a socket that blocks.
    fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize>;

    /// For a socket that blocks.
    fn set_timeouts(&self, read: Duration, write: Duration) -> io::Result<()>;

    fn stop_blocking(&self) -> io::Result<()>;

    /// Whether small writes leave at once. They do on a new socket.
    fn set_nodelay(&self, is_on: bool) -> io::Result<()>;

    /// Has a peer probed after it has been silent for `idle`. With an `interval`, three probes are sent that far apart.
    fn set_keepalive(&self, idle: Duration, interval: Option<Duration>) -> io::Result<()>;

    /// A function with which another thread can shut the connection down, and so end a wait.
    fn interrupter(&self) -> io::Result<Box<dyn Fn() + Send + Sync>>;
}
