//! Joining and leaving: MEET, the handshake that learns a node's id, and FORGET.

use std::collections::BTreeMap;
use std::net::IpAddr;

use tracing::{info, warn};

use crate::links::{Direction, Link, Links};
use crate::node::{Address, Node};
use crate::outbox::{Outbox, To};
use crate::output::Output;
use crate::topology::Changes;
use crate::wire::{Beat, Header};
use crate::{Millis, NodeId, Settings, Topology};

/// The most nodes a cluster may have: one for each slot.
pub(crate) const MAX_NODES: usize = 16_384;
const MAX_HANDSHAKES: usize = 4096;
const MIN_HANDSHAKE_TIMEOUT_MS: Millis = 1000;
/// How long gossip about a forgotten node is ignored, so that it does not come straight back.
const BAN_MS: Millis = 60_000;

/// A node known only by its address so far, under a made-up id.
#[derive(Debug)]
struct Handshake {
    address: Address,
    started_at: Millis,
}

#[derive(Debug, Default)]
pub(crate) struct Membership {
    handshakes: BTreeMap<NodeId, Handshake>,
    banned_until: BTreeMap<NodeId, Millis>,
    /// Whether a peer has shown this process its own address. The saved one may be stale.
    own_ip_seen: bool,
}

impl Membership {
    pub fn is_handshake(&self, id: NodeId) -> bool {
        self.handshakes.contains_key(&id)
    }

    pub fn handshakes(&self) -> impl Iterator<Item = (NodeId, Address)> {
        self.handshakes.iter().map(|(id, handshake)| (*id, handshake.address))
    }

    /// Starts a handshake, and returns false if too many are under way.
    pub fn meet(&mut self, now: Millis, address: Address, rng: &mut fastrand::Rng) -> bool {
        if self.handshakes.values().all(|handshake| handshake.address != address) {
            if self.handshakes.len() >= MAX_HANDSHAKES {
                return false;
            }
            self.handshakes.insert(NodeId::random(rng), Handshake { address, started_at: now });
        }
        true
    }

    pub fn expire(&mut self, now: Millis, settings: &Settings) {
        let timeout = settings.node_timeout_ms.max(MIN_HANDSHAKE_TIMEOUT_MS);
        self.handshakes.retain(|_, handshake| now <= handshake.started_at + timeout);
        self.banned_until.retain(|_, until| now < *until);
    }

    pub fn dial(&self, now: Millis, links: &mut Links, outbox: &mut Outbox, out: &mut Output) {
        for (id, address) in self.handshakes() {
            if let (None, Some(bus)) = (links.dialed_to(id), address.bus()) {
                outbox.beat(To::Link(links.dial(now, id, bus, out)), Beat::Meet);
            }
        }
    }

    /// Learns from a caller: where this node is and, if it sent MEET, that the caller has joined.
    pub fn greet(
        &mut self,
        now: Millis,
        link: &Link,
        beat: Beat,
        header: &Header,
        topology: &mut Topology,
        settings: &Settings,
    ) {
        let Direction::Accepted { peer_ip, local_ip } = link.direction else { return };
        let address = Address { ip: header.address.ip.or(Some(peer_ip)), ..header.address };
        let address = address.swapped_if(settings.tls);
        if beat == Beat::Meet {
            admit(now, header.sender, address, topology);
        }
        let known = topology.peers.contains_key(&header.sender);
        if known {
            relocate(header.sender, address, topology);
        }
        let unsure = topology.myself.address.ip.is_none() || (known && !self.own_ip_seen);
        if settings.address.ip.is_none() && (beat == Beat::Meet || unsure) {
            self.own_ip_seen = true;
            if topology.myself.address.ip.replace(local_ip) != Some(local_ip) {
                topology.changes |= Changes::VIEW;
            }
        }
    }

    /// Ends the handshake `pending`, which `sender` answered. Returns whether its link is needed.
    pub fn finish(
        &mut self,
        now: Millis,
        pending: NodeId,
        header: &Header,
        topology: &mut Topology,
        settings: &Settings,
    ) -> bool {
        let Some(Handshake { address, .. }) = self.handshakes.remove(&pending) else {
            return false;
        };
        let announced = Address { ip: header.address.ip.or(address.ip), ..header.address };
        let address = announced.swapped_if(settings.tls);
        let admitted = admit(now, header.sender, address, topology);
        relocate(header.sender, address, topology);
        admitted
    }

    pub fn forget(&mut self, now: Millis, id: NodeId, topology: &mut Topology) {
        if self.handshakes.remove(&id).is_none() {
            self.banned_until.insert(id, now + BAN_MS);
            topology.remove(id);
            topology.changes |= Changes::NEWS;
        }
    }

    /// Follows a peer that was told to forget `id`.
    pub fn hear_forgotten(&mut self, now: Millis, id: NodeId, seconds: u64, topology: &mut Topology) {
        if topology.peers.contains_key(&id) && topology.myself.primary() != Some(id) {
            info!("Forgetting node {id}, as a peer has");
            self.banned_until.insert(id, now + seconds.saturating_mul(1000).min(BAN_MS));
            topology.remove(id);
        }
    }

    pub fn is_banned(&self, id: NodeId) -> bool {
        self.banned_until.contains_key(&id)
    }

    /// The bans to pass on, with the seconds each has left. A node that was met again is spared.
    pub fn bans(&self, now: Millis, topology: &Topology) -> Vec<(NodeId, u64)> {
        self.banned_until
            .iter()
            .filter(|(id, _)| !topology.peers.contains_key(id))
            .map(|(id, until)| (*id, until.saturating_sub(now) / 1000))
            .collect()
    }
}

fn admit(now: Millis, id: NodeId, address: Address, topology: &mut Topology) -> bool {
    if topology.get(id).is_some() || topology.node_count() >= MAX_NODES {
        return false;
    }
    info!("Met node {id} at {}:{}", address.ip_text(), address.port.max(address.tls_port));
    let mut node = Node::new(id, address);
    node.contact.met_at = Some(now);
    topology.add(node);
    topology.changes |= Changes::NEWS;
    true
}

pub(crate) fn relocate(id: NodeId, address: Address, topology: &mut Topology) {
    if let Some(node) = topology.peers.get_mut(&id).filter(|node| node.address != address) {
        info!("Address updated for node {id}, now {}:{}", address.ip_text(), address.port.max(address.tls_port));
        node.address = address;
        topology.changes |= Changes::ADDRESSES;
    }
}

/// Drops the address of `id`, at which some other node answered.
pub(crate) fn lose_address(id: NodeId, ip: IpAddr, stranger: NodeId, topology: &mut Topology) {
    if let Some(node) = topology.peers.get_mut(&id).filter(|node| node.address.ip == Some(ip)) {
        warn!(
            "PONG contains mismatching sender ID: node {stranger} answers at the address of {id}, which now has none"
        );
        node.address.ip = None;
        topology.changes |= Changes::ADDRESSES;
    }
}
