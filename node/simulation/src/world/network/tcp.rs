//! Connections. Bytes arrive in order or not at all. A packet that is dropped is sent again after a backoff, so a
//! connection outlives a partition. A cut in one direction stops only that direction's packets, and new connections.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_platform::Descriptor;

use super::{Kind, Traffic};
use crate::world::kernel::Kernel;
use crate::world::scheduler::Event;
use crate::world::{Host, Process, Time};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// A side gives up when nothing has got through for this long.
const MAX_RETRY_TIME: Duration = Duration::from_secs(120);
const FIRST_LOCAL_PORT: u16 = 32_768;
/// One read in so many gets only a first part of what has arrived, as if the rest were still on its way.
const SHORT_READ_ODDS: u32 = 30;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The socket's oldest packet arrives, if it can.
    Deliver(Descriptor),
    Keepalive(Descriptor),
}

enum Packet {
    Connect,
    Data(Vec<u8>),
    Finish,
    Reset,
}

pub struct Endpoint {
    host: Host,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    server_port: u16,
    /// The other end, once there has been one. It may be gone.
    pub peer: Option<(Descriptor, Process)>,
    /// What has arrived and has not been read.
    inbox: VecDeque<u8>,
    /// What is on its way, each with the earliest time of arrival.
    outbox: VecDeque<(Time, Packet)>,
    /// The bytes in `outbox` and in the peer's `inbox`.
    unread_bytes: usize,
    /// A write has lacked room, so its return is an event.
    wants_room: bool,
    /// For how long the oldest packet has not got through.
    retry_time: Duration,
    keepalive: Option<Duration>,
    /// The peer will send no more.
    is_finished: bool,
    pub error: Option<ErrorKind>,
    /// Its process has let go of it. It stays until its packets have left.
    is_closed: bool,
}

impl Endpoint {
    fn new(host: Host, local: SocketAddr, remote: SocketAddr, server_port: u16) -> Self {
        Self {
            host,
            local,
            remote,
            server_port,
            peer: None,
            inbox: VecDeque::new(),
            outbox: VecDeque::new(),
            unread_bytes: 0,
            wants_room: false,
            retry_time: Duration::ZERO,
            keepalive: None,
            is_finished: false,
            error: None,
            is_closed: false,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.is_finished || self.error.is_some()
    }

    pub fn is_readable(&self) -> bool {
        !self.inbox.is_empty() || self.has_ended()
    }

    pub fn is_writable(&self, window_bytes: usize) -> bool {
        self.error.is_some() || self.peer.is_some() && self.unread_bytes < window_bytes
    }
}

impl Kernel {
    pub(super) fn start_connect(&mut self, process: Process, target: SocketAddr) -> Descriptor {
        let host = self.process(process).host;
        let ip = if target.ip().is_loopback() { target.ip() } else { self.host(host).ip };
        let local = SocketAddr::new(ip, FIRST_LOCAL_PORT | self.network.objects.len() as u16);
        let socket = self.network.add(process, Kind::Socket(Endpoint::new(host, local, target, target.port())));
        self.transmit(socket, Packet::Connect);
        socket
    }

    pub(super) fn send(&mut self, socket: Descriptor, bytes: &[u8]) -> io::Result<usize> {
        let window_bytes = self.network.window_bytes;
        let endpoint = self.network.endpoint(socket).ok_or(ErrorKind::BrokenPipe)?;
        if let Some(error) = endpoint.error {
            return Err(error.into());
        }
        let count = bytes.len().min(window_bytes - endpoint.unread_bytes);
        endpoint.wants_room |= count < bytes.len();
        if endpoint.peer.is_none() || count == 0 && !bytes.is_empty() {
            return Err(ErrorKind::WouldBlock.into());
        }
        endpoint.unread_bytes += count;
        self.record(&bytes[..count]);
        self.tap(socket, &bytes[..count], true);
        self.transmit(socket, Packet::Data(bytes[..count].to_vec()));
        Ok(count)
    }

    pub(super) fn receive(&mut self, socket: Descriptor, buffer: &mut [u8]) -> io::Result<usize> {
        let endpoint = self.network.endpoint(socket).ok_or(ErrorKind::BrokenPipe)?;
        let available = buffer.len().min(endpoint.inbox.len());
        if available == 0 {
            return match endpoint.error {
                _ if endpoint.is_finished || buffer.is_empty() => Ok(0),
                error => Err(error.unwrap_or(ErrorKind::WouldBlock).into()),
            };
        }
        let is_short = !endpoint.has_ended() && self.rng.u32(..SHORT_READ_ODDS) == 0;
        let count = if is_short { self.rng.usize(1..=available) } else { available };
        endpoint.inbox.read_exact(&mut buffer[..count])?;
        let (peer, _) = endpoint.peer.expect("bytes have come from it");
        if let Some(sender) = self.network.endpoint(peer) {
            sender.unread_bytes -= count;
            if std::mem::take(&mut sender.wants_room) {
                self.notify(peer);
            }
        }
        if is_short {
            self.notify(socket);
        }
        self.tap(socket, &buffer[..count], false);
        Ok(count)
    }

    fn tap(&mut self, socket: Descriptor, bytes: &[u8], is_sent: bool) {
        let Some(object) = self.network.object(socket) else { return };
        let Kind::Socket(Endpoint { peer: Some((_, peer)), server_port, local, .. }) = object.kind else { return };
        let is_from_client_side = local.port() != server_port;
        let traffic =
            Traffic { process: object.process, socket, server_port, is_from_client_side, peer, bytes, time: self.now };
        match &mut self.network.wiretap {
            Some(wiretap) if is_sent => wiretap.sent(traffic),
            Some(wiretap) => wiretap.received(traffic),
            None => {}
        }
    }

    /// As under Linux, closing with bytes unread resets the connection.
    pub(super) fn close_socket(&mut self, socket: Descriptor) {
        let Some(endpoint) = self.network.endpoint(socket).filter(|it| !it.is_closed) else { return };
        if endpoint.peer.is_none() || endpoint.error.is_some() && endpoint.outbox.is_empty() {
            self.network.remove(socket);
        } else if endpoint.inbox.is_empty() {
            endpoint.is_closed = true;
            self.transmit(socket, Packet::Finish);
        } else {
            self.reset(socket);
        }
    }

    pub(super) fn reset(&mut self, socket: Descriptor) {
        let Some(endpoint) = self.network.endpoint(socket) else { return };
        endpoint.is_closed = true;
        self.transmit(socket, Packet::Reset);
    }

    /// Ends both directions, and leaves the descriptor open.
    pub(super) fn shut_down(&mut self, socket: Descriptor) {
        let Some(endpoint) = self.network.endpoint(socket).filter(|it| !it.is_closed && it.error.is_none()) else {
            return;
        };
        endpoint.is_finished = true;
        endpoint.error = Some(ErrorKind::BrokenPipe);
        self.transmit(socket, Packet::Finish);
        self.notify(socket);
    }

    /// The connection fails if the peer cannot be reached at a multiple of `period`.
    pub(super) fn set_keepalive(&mut self, socket: Descriptor, period: Duration) {
        if self.network.endpoint(socket).is_some_and(|endpoint| endpoint.keepalive.replace(period).is_none()) {
            self.schedule(self.now + period, Event::Network(Timer::Keepalive(socket)));
        }
    }

    fn transmit(&mut self, socket: Descriptor, packet: Packet) {
        let arrival = self.now + self.latency(self.network.latency);
        let Some(endpoint) = self.network.endpoint(socket) else { return };
        endpoint.outbox.push_back((arrival, packet));
        if endpoint.outbox.len() == 1 {
            self.schedule(arrival, Event::Network(Timer::Deliver(socket)));
        }
    }

    fn fail(&mut self, socket: Descriptor, error: ErrorKind) {
        let Some(endpoint) = self.network.endpoint(socket) else { return };
        endpoint.error.get_or_insert(error);
        endpoint.outbox.clear();
        if endpoint.is_closed { self.network.remove(socket) } else { self.notify(socket) }
    }

    pub fn handle_timer(&mut self, timer: Timer) {
        match timer {
            Timer::Deliver(socket) => self.deliver(socket),
            Timer::Keepalive(socket) => {
                let Some(endpoint) = self.network.endpoint(socket).filter(|it| it.error.is_none()) else { return };
                let Endpoint { host, remote, peer, keepalive: Some(period), .. } = *endpoint else { return };
                let has_peer = peer.is_some_and(|(peer, _)| self.network.endpoint(peer).is_some());
                if has_peer && self.route(host, remote).is_some() {
                    self.schedule(self.now + period, Event::Network(timer));
                } else {
                    self.fail(socket, ErrorKind::TimedOut);
                }
            }
        }
    }

    fn deliver(&mut self, socket: Descriptor) {
        let Some(endpoint) = self.network.endpoint(socket).filter(|it| !it.outbox.is_empty()) else { return };
        let Endpoint { host, local, remote, peer, .. } = *endpoint;
        let destination = self.route(host, remote);
        let can_answer = destination.is_some_and(|destination| self.route(destination, local).is_some());
        let is_heard = peer.and_then(|(peer, _)| self.network.endpoint(peer)).is_some_and(|it| !it.is_closed);
        let Some(destination) = destination.filter(|_| is_heard || can_answer) else { return self.retry(socket) };
        let endpoint = self.network.endpoint(socket).expect("it was just found");
        let (_, packet) = endpoint.outbox.pop_front().expect("it was just found");
        endpoint.retry_time = Duration::ZERO;
        match endpoint.outbox.front() {
            Some(&(arrival, _)) => _ = self.schedule(arrival, Event::Network(Timer::Deliver(socket))),
            None if endpoint.is_closed => self.network.remove(socket),
            None => {}
        }
        let Some((peer, _)) = peer else { return self.accept(socket, destination) };
        match (packet, self.network.endpoint(peer).filter(|_| is_heard)) {
            (Packet::Data(bytes), Some(receiver)) => receiver.inbox.extend(bytes),
            (Packet::Finish, Some(receiver)) => receiver.is_finished = true,
            (Packet::Reset, Some(_)) => self.fail(peer, ErrorKind::ConnectionReset),
            _ => return self.fail(socket, ErrorKind::ConnectionReset),
        }
        self.notify(peer);
    }

    fn retry(&mut self, socket: Descriptor) {
        let Some(endpoint) = self.network.endpoint(socket) else { return };
        if endpoint.retry_time > MAX_RETRY_TIME {
            return self.fail(socket, ErrorKind::TimedOut);
        }
        let backoff = (FIRST_BACKOFF + endpoint.retry_time).min(MAX_BACKOFF);
        endpoint.retry_time += backoff;
        self.schedule(self.now + backoff, Event::Network(Timer::Deliver(socket)));
    }

    /// `socket` has reached `host`, which connects it or refuses it.
    fn accept(&mut self, socket: Descriptor, host: Host) {
        let Some(client) = self.network.object(socket) else { return };
        let client_process = client.process;
        let Kind::Socket(Endpoint { local, remote, .. }) = client.kind else { return };
        let Some(&listener) = self.network.listeners.get(&(host, remote.port())) else {
            return self.fail(socket, ErrorKind::ConnectionRefused);
        };
        let process = self.network.object(listener).expect("it listens").process;
        let mut endpoint = Endpoint::new(host, remote, local, remote.port());
        endpoint.peer = Some((socket, client_process));
        let accepted = self.network.add(process, Kind::Socket(endpoint));
        self.network.endpoint(socket).expect("it was just found").peer = Some((accepted, process));
        if let Kind::Listener(waiting) = &mut self.network.object(listener).expect("it listens").kind {
            waiting.push_back(accepted);
        }
        self.notify(listener);
        self.notify(socket);
    }
}
