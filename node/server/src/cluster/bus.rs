//! The bus's sockets. They have an epoll of their own, which the main loop watches as one file.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use keyfleet_cluster::wire::{Kind, MAX_CONTROL_BYTES, MAX_PUBLICATION_BYTES, Packet};
use keyfleet_cluster::{Cluster, Hangup, LinkId, Millis};
use keyfleet_config::Config;
use keyfleet_platform::{Background, Descriptor, Event, Listener, Platform, Poller, Token};
use tracing::{debug, warn};

use super::link::{Link, LinkError};
use super::settings;
use crate::dialer::Dialer;
use crate::stream::Stream;
use crate::tls::Tls;

const WAKER: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
/// After so many events at once, the poller may have more.
const MANY_EVENTS: usize = 256;
/// Connections that may be open beyond two for each member.
const MAX_SPARE_LINKS: usize = 1024;
/// The most that may wait to be sent on a link when no directive says: one largest message, and some.
const DEFAULT_SEND_LIMIT_BYTES: usize = MAX_PUBLICATION_BYTES + (64 << 20);
/// A misconfigured peer tries again ten times a second, which is not worth ten lines of log.
const COMPLAINT_GAP_MS: Millis = 5000;

/// What DEBUG can break, to see how a cluster copes.
#[derive(Default)]
pub struct Faults {
    /// The type of packet to drop on arrival; -2 stands for all.
    pub dropped_kind: Option<i64>,
    pub closes_link_on_drop: bool,
}

pub struct Bus {
    poller: Arc<dyn Poller>,
    events: Vec<Event>,
    /// Its waker makes the bus readable.
    pub background: Background,
    listeners: Vec<Box<dyn Listener>>,
    links: BTreeMap<LinkId, Link>,
    unread: BTreeSet<LinkId>,
    unflushed: BTreeSet<LinkId>,
    secrets: Vec<Vec<u8>>,
    tls: Tls,
    pub dialer: Dialer,
    send_limit_bytes: usize,
    next_complaint_at: Millis,
    pub overflowed_links: u64,
    pub faults: Faults,
}

impl Bus {
    pub fn new(platform: Platform, listeners: Vec<Box<dyn Listener>>, tls: Tls) -> io::Result<Self> {
        let poller = platform.network.poller()?;
        for listener in &listeners {
            poller.register(listener.descriptor(), LISTENERS)?;
        }
        Ok(Self {
            dialer: Dialer::new(platform.network.clone(), tls.clone()),
            background: Background { platform, waker: poller.waker(WAKER)? },
            poller,
            events: Vec::new(),
            listeners,
            links: BTreeMap::new(),
            unread: BTreeSet::new(),
            unflushed: BTreeSet::new(),
            secrets: Vec::new(),
            tls,
            send_limit_bytes: DEFAULT_SEND_LIMIT_BYTES,
            next_complaint_at: 0,
            overflowed_links: 0,
            faults: Faults::default(),
        })
    }

    pub fn configure(&mut self, now: Millis, config: &Config, cluster: &mut Cluster) {
        let secrets = settings::secrets(config);
        // Links that were opened with no secret have proved nothing.
        let was_open = std::mem::replace(&mut self.secrets, secrets).is_empty();
        let was_tls = self.dialer.is_tls();
        self.dialer = self.dialer.with_tls(config.tls_cluster).with_source(&config.bind_source_addr);
        if was_open && !self.secrets.is_empty() || was_tls != config.tls_cluster {
            self.hang_up_where(now, cluster, |_| true);
        }
        let limit = config.cluster_link_sendbuf_limit;
        self.send_limit_bytes = if limit == 0 { DEFAULT_SEND_LIMIT_BYTES } else { limit };
    }

    pub fn descriptor(&self) -> Descriptor {
        self.poller.descriptor()
    }

    pub fn link(&self, id: LinkId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn memory_bytes(&self) -> usize {
        self.links.values().map(Link::memory_bytes).sum()
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Notes which sockets are ready, and accepts connections.
    pub fn poll(&mut self, now: Millis, cluster: &mut Cluster) {
        loop {
            if let Err(error) = self.poller.wait(&mut self.events, Some(Duration::ZERO)) {
                return warn!("Polling the cluster bus failed: {error}");
            }
            let mut has_callers = false;
            for event in &self.events {
                match event.token {
                    WAKER => {}
                    LISTENERS => has_callers = true,
                    Token(id) => _ = self.unread.insert(LinkId(id as u64)),
                }
            }
            if has_callers {
                self.accept(now, cluster);
            }
            if self.events.len() < MANY_EVENTS {
                return;
            }
        }
    }

    fn accept(&mut self, now: Millis, cluster: &mut Cluster) {
        for index in 0..self.listeners.len() {
            while let Ok(socket) = self.listeners[index].accept() {
                let has_room = self.links.len() < 2 * cluster.topology().node_count() + MAX_SPARE_LINKS;
                if let (true, Ok(peer), Ok(local)) = (has_room, socket.peer_address(), socket.local_address()) {
                    let id = cluster.handle_accepted(now, peer.ip(), local.ip());
                    let stream = if self.dialer.is_tls() {
                        self.tls.accept_member(socket).map(Stream::Tls)
                    } else {
                        Ok(Stream::Plain(socket))
                    };
                    self.open(now, cluster, id, stream, false);
                }
            }
        }
    }

    pub fn connect(&mut self, now: Millis, cluster: &mut Cluster, id: LinkId, address: SocketAddr) {
        let stream = self.dialer.start_connect(address);
        self.open(now, cluster, id, stream, true);
    }

    fn open(&mut self, now: Millis, cluster: &mut Cluster, id: LinkId, stream: io::Result<Stream>, is_dialer: bool) {
        let link = stream.and_then(|stream| {
            // A peer that vanished sends no FIN, and only the links we dial are pinged.
            let idle = Duration::from_millis(2 * cluster.settings().node_timeout_ms.clamp(1000, 60_000));
            stream.socket().set_keepalive(idle, None)?;
            self.poller.register(stream.socket().descriptor(), Token(id.0 as usize))?;
            Ok(Link::new(stream, is_dialer, (!self.secrets.is_empty()).then(|| self.nonce())))
        });
        match link {
            Ok(link) => _ = self.links.insert(id, link),
            Err(error) => self.fail(now, cluster, id, error.into()),
        }
    }

    fn nonce(&self) -> [u8; 32] {
        let mut nonce = [0; 32];
        self.background.process.fill_random(&mut nonce);
        nonce
    }

    /// Gives the protocol the packets that have arrived.
    pub fn receive(&mut self, now: Millis, cluster: &mut Cluster) {
        let mut packets = Vec::new();
        for id in std::mem::take(&mut self.unread) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            let mut outcome = link.receive(&self.secrets, &mut packets);
            for packet in packets.drain(..) {
                if !self.faults.drops(packet.body.kind()) {
                    cluster.handle_packet(now, id, &packet);
                } else if self.faults.closes_link_on_drop {
                    outcome = Err(io::Error::from(ErrorKind::ConnectionAborted).into());
                }
            }
            if link.unread_bytes() > MAX_CONTROL_BYTES
                && !cluster.links().any(|link| link.id == id && link.node.is_some())
            {
                outcome = Err(LinkError::Stranger);
            }
            self.unflushed.insert(id);
            match outcome {
                Ok(true) => _ = self.unread.insert(id),
                Ok(false) => {}
                Err(error) => self.fail(now, cluster, id, error),
            }
        }
    }

    pub fn send(&mut self, id: LinkId, packet: &Packet) {
        if let Some(link) = self.links.get_mut(&id) {
            link.queue(packet);
            self.unflushed.insert(id);
        }
    }

    pub fn close(&mut self, id: LinkId) {
        self.links.remove(&id);
    }

    /// Writes what was queued. Returns false if a link was lost, so that the protocol has more to say.
    pub fn flush(&mut self, now: Millis, cluster: &mut Cluster) -> bool {
        let count = self.links.len();
        for id in std::mem::take(&mut self.unflushed) {
            let Some(link) = self.links.get_mut(&id) else { continue };
            if let Err(error) = link.flush() {
                self.fail(now, cluster, id, error.into());
            } else if link.unsent_bytes() > self.send_limit_bytes {
                warn!("Freeing cluster link due to exceeding send buffer memory limit: {} bytes", link.unsent_bytes());
                self.overflowed_links += 1;
                self.hang_up_where(now, cluster, |link| link.id == id);
            }
        }
        self.links.len() == count
    }

    pub fn hang_up_where(
        &mut self,
        now: Millis,
        cluster: &mut Cluster,
        doomed: impl Fn(&keyfleet_cluster::Link) -> bool,
    ) {
        for id in cluster.links().filter(|link| doomed(link)).map(|link| link.id).collect::<Vec<_>>() {
            self.close(id);
            cluster.handle_hangup(now, id, Hangup::Lost);
        }
    }

    fn fail(&mut self, now: Millis, cluster: &mut Cluster, id: LinkId, error: LinkError) {
        let link = self.links.remove(&id);
        if matches!(&error, LinkError::Io(error) if error.kind() != ErrorKind::InvalidData)
            || now < self.next_complaint_at
        {
            debug!("A cluster bus link ended: {error}");
        } else {
            self.next_complaint_at = now + COMPLAINT_GAP_MS;
            let peer = link.and_then(|link| link.stream.socket().peer_address().ok()).map(|peer| peer.to_string());
            warn!("Closing the cluster bus link with {}: {error}", peer.as_deref().unwrap_or("a peer"));
        }
        let refused = matches!(&error, LinkError::Io(error) if error.kind() == ErrorKind::ConnectionRefused);
        cluster.handle_hangup(now, id, if refused { Hangup::Refused } else { Hangup::Lost });
    }
}

impl Faults {
    fn drops(&self, kind: Kind) -> bool {
        self.dropped_kind.is_some_and(|dropped| dropped == -2 || dropped == kind.0.into())
    }
}
