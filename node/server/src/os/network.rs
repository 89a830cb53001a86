//! The system's sockets, and epoll.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keyfleet_platform::{Descriptor, Event, Listener, Network, Poller, Socket, Token, Waker};
use mio::Interest;
use mio::unix::SourceFd;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::{Domain, SockRef, TcpKeepalive, Type};

const EVENTS_PER_WAIT: usize = 1024;
const KEEPALIVE_PROBES: u32 = 3;

pub struct SystemNetwork;

impl Network for SystemNetwork {
    fn poller(&self) -> io::Result<Arc<dyn Poller>> {
        let poll = mio::Poll::new()?;
        let registry = poll.registry().try_clone()?;
        Ok(Arc::new(Epoll { registry, waiter: Mutex::new((poll, mio::Events::with_capacity(EVENTS_PER_WAIT))) }))
    }

    fn listen(&self, address: SocketAddr, backlog: i32) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(TcpListener(mio::net::TcpListener::from_std(bind(address, backlog)?))))
    }

    fn start_connect(&self, target: SocketAddr, source: Option<IpAddr>) -> io::Result<Box<dyn Socket>> {
        let socket = outgoing_socket(target, source)?;
        socket.set_nonblocking(true)?;
        match socket.connect(&target.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => Err(error),
            _ => Ok(Box::new(SystemSocket(TcpStream::from(socket)))),
        }
    }

    fn connect(&self, target: SocketAddr, source: Option<IpAddr>, timeout: Duration) -> io::Result<Box<dyn Socket>> {
        let socket = outgoing_socket(target, source)?;
        socket.connect_timeout(&target.into(), timeout)?;
        Ok(Box::new(SystemSocket(TcpStream::from(socket))))
    }

    fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok((host, port).to_socket_addrs()?.collect())
    }
}

/// A listener that does not block.
pub fn bind(address: SocketAddr, backlog: i32) -> io::Result<std::net::TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket.into())
}

pub fn listen_on_unix_socket(path: &Path) -> io::Result<Box<dyn Listener>> {
    Ok(Box::new(UnixListener(mio::net::UnixListener::bind(path)?)))
}

fn outgoing_socket(target: SocketAddr, source: Option<IpAddr>) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    if let Some(source) = source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    socket.set_tcp_nodelay(true)?;
    Ok(socket)
}

struct Epoll {
    registry: mio::Registry,
    /// Only one thread waits, so nobody competes for the lock.
    waiter: Mutex<(mio::Poll, mio::Events)>,
}

impl Poller for Epoll {
    fn wait(&self, events: &mut Vec<Event>, timeout: Option<Duration>) -> io::Result<()> {
        let (poll, ready) = &mut *self.waiter.lock().expect("a panic ends the process");
        events.clear();
        match poll.poll(ready, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        events.extend(ready.iter().map(|event| Event {
            token: Token(event.token().0),
            is_readable: event.is_readable(),
            is_writable: event.is_writable(),
            is_closed: event.is_read_closed() || event.is_error(),
        }));
        Ok(())
    }

    fn register(&self, descriptor: Descriptor, token: Token) -> io::Result<()> {
        self.registry.register(&mut SourceFd(&descriptor), mio::Token(token.0), Interest::READABLE | Interest::WRITABLE)
    }

    fn waker(&self, token: Token) -> io::Result<Waker> {
        let waker = mio::Waker::new(&self.registry, mio::Token(token.0))?;
        // If it fails, the next periodic turn notices the news instead.
        Ok(Waker::new(move || _ = waker.wake()))
    }

    fn descriptor(&self) -> Descriptor {
        self.registry.as_raw_fd()
    }
}

struct TcpListener(mio::net::TcpListener);

impl Listener for TcpListener {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        let (stream, _) = self.0.accept()?;
        stream.set_nodelay(true)?;
        Ok(Box::new(SystemSocket(stream)))
    }

    fn descriptor(&self) -> Descriptor {
        self.0.as_raw_fd()
    }
}

struct UnixListener(mio::net::UnixListener);

impl Listener for UnixListener {
    fn accept(&self) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(SystemSocket(self.0.accept()?.0)))
    }

    fn descriptor(&self) -> Descriptor {
        self.0.as_raw_fd()
    }
}

struct SystemSocket<S>(S);

impl<S: AsFd> SystemSocket<S> {
    fn options(&self) -> SockRef<'_> {
        SockRef::from(&self.0)
    }
}

impl<S: Read + Write + AsFd + Send> Socket for SystemSocket<S> {
    fn descriptor(&self) -> Descriptor {
        self.0.as_fd().as_raw_fd()
    }

    fn local_address(&self) -> io::Result<SocketAddr> {
        self.options().local_addr()?.as_socket().ok_or(ErrorKind::Unsupported.into())
    }

    fn peer_address(&self) -> io::Result<SocketAddr> {
        self.options().peer_addr()?.as_socket().ok_or(ErrorKind::Unsupported.into())
    }

    fn take_error(&self) -> io::Result<Option<io::Error>> {
        self.options().take_error()
    }

    fn read_now(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(recv(&self.0, buffer, RecvFlags::DONTWAIT)?.0)
    }

    fn set_timeouts(&self, read: Duration, write: Duration) -> io::Result<()> {
        self.options().set_read_timeout(Some(read))?;
        self.options().set_write_timeout(Some(write))
    }

    fn stop_blocking(&self) -> io::Result<()> {
        self.options().set_nonblocking(true)
    }

    fn set_nodelay(&self, is_on: bool) -> io::Result<()> {
        self.options().set_tcp_nodelay(is_on)
    }

    fn set_keepalive(&self, idle: Duration, interval: Option<Duration>) -> io::Result<()> {
        let mut probes = TcpKeepalive::new().with_time(idle);
        if let Some(interval) = interval {
            probes = probes.with_interval(interval).with_retries(KEEPALIVE_PROBES);
        }
        self.options().set_tcp_keepalive(&probes)
    }

    fn interrupter(&self) -> io::Result<Box<dyn Fn() + Send + Sync>> {
        let twin = self.options().try_clone()?;
        Ok(Box::new(move || _ = twin.shutdown(Shutdown::Both)))
    }
}

impl<S: Read> Read for SystemSocket<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<S: Write> Write for SystemSocket<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.write_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
