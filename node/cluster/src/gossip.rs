//! What heartbeats say about third parties, and what is made of it.

use crate::membership::{MAX_NODES, Membership, relocate};
use crate::node::{Liveness, Node, Role};
use crate::outbox::Outbox;
use crate::topology::Changes;
use crate::wire::{Extensions, Gossip, NodeFlags};
use crate::{Millis, NodeId, Settings, Topology, detector};

/// Up to this size every heartbeat names every node. Larger clusters name a tenth of them.
const SMALL_CLUSTER_NODES: usize = 16;
/// How long after a MEET the newcomer is told of everyone, and everyone of the newcomer.
const INTRODUCTION_MS: Millis = 2000;
/// How far a peer's clock may be ahead for its timestamps to be believed.
const CLOCK_SKEW_MS: Millis = 500;

pub(crate) fn flags_of(node: &Node) -> NodeFlags {
    let mut flags = if node.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA };
    flags.set(NodeFlags::SUSPECTED, node.liveness == Liveness::Suspected);
    flags.set(NodeFlags::FAILED, node.is_failed());
    flags.set(NodeFlags::NO_FAILOVER, node.no_failover);
    flags
}

/// The entries for one heartbeat: a random run of peers, every suspect and every newcomer.
pub(crate) fn select(
    now: Millis,
    listener: &Node,
    topology: &Topology,
    settings: &Settings,
    rng: &mut fastrand::Rng,
) -> Vec<Gossip> {
    let is_new = |node: &Node| node.contact.met_at.is_some_and(|at| now < at + INTRODUCTION_MS);
    let count = topology.peers.len();
    let everyone = count < SMALL_CLUSTER_NODES || is_new(listener);
    let wanted = if everyone { count } else { (count / 10).max(3) };
    let shift = rng.usize(..=count);
    let chosen = |(index, node): &(usize, &Node)| {
        (index + shift) % count < wanted || node.liveness == Liveness::Suspected || is_new(node)
    };
    // Naming a dead node that owns nothing would only teach it to newcomers.
    let worth_naming = |node: &&Node| {
        let dead_weight = node.is_failed() && node.slots.is_empty();
        node.id != listener.id && !(dead_weight && is_new(listener))
    };
    let entry = |node: &Node| {
        let mut flags = flags_of(node);
        flags.set(NodeFlags::NO_ADDRESS, node.address.ip.is_none());
        Gossip {
            id: node.id,
            ping_sent_s: (node.contact.waiting_since.unwrap_or(0) / 1000) as u32,
            pong_received_s: (node.contact.answered_at / 1000) as u32,
            address: node.address.swapped_if(settings.tls),
            flags,
        }
    };
    let peers = topology.peers.values().enumerate().filter(chosen).map(|(_, node)| node);
    peers.filter(worth_naming).map(entry).collect()
}

pub(crate) fn absorb(
    now: Millis,
    sender: NodeId,
    entries: &[Gossip],
    topology: &mut Topology,
    membership: &Membership,
    settings: &Settings,
    outbox: &mut Outbox,
) {
    let sender_votes = topology.get(sender).is_some_and(Node::is_voter);
    let small = topology.node_count() <= SMALL_CLUSTER_NODES;
    for entry in entries {
        if entry.id == topology.myself.id || entry.id == sender {
            continue;
        }
        let address = entry.address.swapped_if(settings.tls);
        let failing = entry.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let located = address.ip.is_some() && !entry.flags.intersects(NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE);
        let Some(node) = topology.peers.get_mut(&entry.id) else {
            if located && !membership.is_banned(entry.id) && topology.node_count() < MAX_NODES {
                let mut node = Node::new(entry.id, address);
                if entry.flags.contains(NodeFlags::REPLICA) {
                    node.role = Role::Replica(None);
                }
                topology.add(node);
                if small {
                    topology.changes |= Changes::NEWS;
                }
            }
            continue;
        };
        if failing {
            if sender_votes {
                node.failure_reports.insert(sender, now);
                detector::judge(now, entry.id, topology, settings, outbox);
            }
            continue;
        }
        node.failure_reports.remove(&sender);
        // In a large cluster, a peer's word that a node answered saves a ping.
        let answered_at = Millis::from(entry.pong_received_s) * 1000;
        let undisputed = node.contact.waiting_since.is_none() && node.failure_reports.is_empty();
        if !small && undisputed && answered_at <= now + CLOCK_SKEW_MS {
            node.contact.answered_at = node.contact.answered_at.max(answered_at);
        }
        let lost = !node.is_up() || node.address.ip.is_none();
        let sender_reaches_it = entry.ping_sent_s == 0 && entry.pong_received_s != 0;
        if lost && located && sender_reaches_it {
            relocate(entry.id, address, topology);
        }
    }
}

pub(crate) fn extensions(now: Millis, listener: &Node, topology: &Topology, membership: &Membership) -> Extensions {
    let hostname = topology.myself.hostname.clone();
    // Redis 7.0 knows only this one, and logs a warning for any other.
    if !listener.is_keyfleet() && !listener.contact.knows_shards {
        return Extensions { hostname, ..Extensions::default() };
    }
    Extensions {
        hostname,
        human_name: topology.myself.human_name.clone(),
        shard: Some(topology.myself.shard),
        forgotten: membership.bans(now, topology),
    }
}

pub(crate) fn absorb_extensions(
    now: Millis,
    sender: NodeId,
    extensions: &Extensions,
    topology: &mut Topology,
    membership: &mut Membership,
) {
    let Some(node) = topology.peers.get_mut(&sender) else { return };
    node.contact.knows_shards |= extensions.shard.is_some();
    // A peer that has yet to learn that we read extensions sends none, which withdraws nothing.
    // One that does send them always names its shard, except Redis 7.0, which has no shards.
    let withheld = *extensions == Extensions::default() && (node.contact.knows_shards || node.is_keyfleet());
    let names = (&extensions.hostname, &extensions.human_name);
    if !withheld && (&node.hostname, &node.human_name) != names {
        (node.hostname, node.human_name) = (names.0.clone(), names.1.clone());
        topology.changes |= Changes::VIEW;
    }
    if let Some(shard) = extensions.shard.filter(|shard| node.is_primary() && node.shard != *shard) {
        topology.set_shard(sender, shard);
    }
    for &(id, seconds) in &extensions.forgotten {
        membership.hear_forgotten(now, id, seconds, topology);
    }
}
