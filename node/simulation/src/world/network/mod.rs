//! TCP between hosts, and events as epoll gives them.
//!
//! | Module | Job |
//! |---|---|
//! | `tcp` | Connecting, packets on their way, resets and keepalive |
//! | `poller` | Events |
//! | `calls` | The network as a process sees it |

mod calls;
mod poller;
mod tcp;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use keyfleet_platform::{Descriptor, Token};

use super::kernel::{self, Kernel};
use super::scheduler::ThreadId;
use super::{Host, Process};
use poller::PollerState;
use tcp::Endpoint;
pub use tcp::Timer;

pub struct Network {
    /// Packets from the first host to the second are dropped.
    pub cuts: Vec<(Host, Host)>,
    pub address_count: u32,
    /// Of one packet.
    latency: Duration,
    /// How much one side of a connection can send before the other reads.
    window_bytes: usize,
    /// By descriptor, of which none is used twice.
    objects: Vec<Option<Box<Object>>>,
    listeners: BTreeMap<(Host, u16), Descriptor>,
    wiretap: Option<Box<dyn Wiretap>>,
}

/// What a descriptor names.
struct Object {
    process: Process,
    /// The poller that it is registered with.
    watcher: Option<(Descriptor, Token)>,
    /// The thread that is blocked on it.
    waiter: Option<ThreadId>,
    kind: Kind,
}

enum Kind {
    Socket(Endpoint),
    /// With the connections that wait to be accepted.
    Listener(VecDeque<Descriptor>),
    Poller(PollerState),
}

/// Bytes that pass between a process and one of its sockets.
pub struct Traffic<'a> {
    pub process: Process,
    pub socket: Descriptor,
    /// The port that the connection was made to.
    pub server_port: u16,
    /// Whether the process made the connection, and did not accept it.
    pub is_from_client_side: bool,
    pub peer: Process,
    pub bytes: &'a [u8],
    pub time: super::Time,
}

/// Sees all traffic. It must not call the world.
pub trait Wiretap {
    fn sent(&mut self, traffic: Traffic);

    /// The process has read the bytes.
    fn received(&mut self, traffic: Traffic);
}

pub fn set_wiretap(wiretap: impl Wiretap + 'static) {
    kernel::with(|kernel| kernel.network.wiretap = Some(Box::new(wiretap)));
}

impl Network {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        Self {
            cuts: Vec::new(),
            address_count: 0,
            latency: Duration::from_micros(50 << rng.u8(..6)),
            window_bytes: (16 << 10) << rng.u8(..5),
            objects: Vec::new(),
            listeners: BTreeMap::new(),
            wiretap: None,
        }
    }

    fn add(&mut self, process: Process, kind: Kind) -> Descriptor {
        self.objects.push(Some(Box::new(Object { process, watcher: None, waiter: None, kind })));
        self.objects.len() as Descriptor - 1
    }

    fn object(&mut self, descriptor: Descriptor) -> Option<&mut Object> {
        self.objects.get_mut(descriptor as usize)?.as_deref_mut()
    }

    fn remove(&mut self, descriptor: Descriptor) {
        self.objects[descriptor as usize] = None;
    }

    fn endpoint(&mut self, descriptor: Descriptor) -> Option<&mut Endpoint> {
        match &mut self.object(descriptor)?.kind {
            Kind::Socket(endpoint) => Some(endpoint),
            _ => None,
        }
    }

    fn descriptors(&self, is_wanted: impl Fn(&Object) -> bool) -> Vec<Descriptor> {
        let objects = self.objects.iter().zip(0..);
        objects.filter(|(object, _)| object.as_deref().is_some_and(&is_wanted)).map(|(_, number)| number).collect()
    }
}

impl Kernel {
    pub fn host_at(&self, ip: IpAddr) -> Option<Host> {
        self.hosts.iter().position(|host| host.ip == ip).map(Host)
    }

    /// The host that a packet from `from` to `to` reaches now, if any.
    fn route(&self, from: Host, to: SocketAddr) -> Option<Host> {
        let host = if to.ip().is_loopback() { from } else { self.host_at(to.ip())? };
        (self.hosts[host.0].has_power && !self.network.cuts.contains(&(from, host))).then_some(host)
    }

    fn close(&mut self, descriptor: Descriptor) {
        let Some(object) = self.network.object(descriptor) else { return };
        object.watcher = None;
        match &mut object.kind {
            Kind::Socket(_) => self.close_socket(descriptor),
            Kind::Poller(_) => self.network.remove(descriptor),
            Kind::Listener(waiting) => {
                for socket in std::mem::take(waiting) {
                    self.reset(socket);
                }
                self.network.listeners.retain(|_, listener| *listener != descriptor);
                self.network.remove(descriptor);
            }
        }
    }

    pub fn close_descriptors_of(&mut self, process: Process) {
        for descriptor in self.network.descriptors(|object| object.process == process) {
            self.close(descriptor);
        }
    }

    /// The host's sockets vanish with what they had yet to send, and their peers are not told.
    pub fn forget_connections_of(&mut self, host: Host) {
        self.network.listeners.retain(|(owner, _), _| *owner != host);
        for descriptor in self.network.descriptors(|object| self.processes[object.process.0].host == host) {
            self.network.remove(descriptor);
        }
    }
}
