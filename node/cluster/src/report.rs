//! The text of CLUSTER NODES and CLUSTER INFO.

use std::fmt::Write;

use crate::node::{Address, Liveness, Node};
use crate::wire::Kind;
use crate::{NodeId, Topology};

#[derive(Clone, Copy)]
pub(crate) enum Audience {
    Client { tls: bool },
    File,
}

/// Packets sent and received, by type.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traffic {
    pub sent: Counts,
    pub received: Counts,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Counts([u64; Kind::NAMES.len()]);

impl Counts {
    pub fn add(&mut self, kind: Kind) {
        if let Some(count) = self.0.get_mut(usize::from(kind.0)) {
            *count += 1;
        }
    }
}

pub(crate) fn node_line(node: &Node, topology: &Topology, connected: bool, audience: Audience) -> String {
    let myself = node.id == topology.myself.id;
    let Address { tls_port, bus_port, .. } = node.address;
    let port = node.address.client_port(matches!(audience, Audience::Client { tls: true }));
    let mut line = format!("{} {}:{port}@{bus_port}", node.id, node.address.ip_text());
    if matches!(audience, Audience::File) || !node.hostname.is_empty() {
        _ = write!(line, ",{}", node.hostname);
    }
    if matches!(audience, Audience::File) {
        if !node.human_name.is_empty() {
            _ = write!(line, ",nodename={}", node.human_name);
        }
        _ = write!(line, ",tls-port={tls_port},shard-id={}", node.shard);
    }

    let flags = [
        (myself, "myself"),
        (node.is_primary(), "master"),
        (!node.is_primary(), "slave"),
        (node.liveness == Liveness::Suspected, "fail?"),
        (node.is_failed(), "fail"),
        (!myself && node.address.ip.is_none(), "noaddr"),
        (node.no_failover, "nofailover"),
    ];
    let flags: Vec<_> = flags.iter().filter(|(set, _)| *set).map(|(_, name)| *name).collect();
    let primary = node.primary().and_then(|id| topology.get(id));
    _ = write!(
        line,
        " {} {} {} {} {} {}",
        flags.join(","),
        primary.map_or("-".into(), |primary| primary.id.to_string()),
        node.contact.waiting_since.unwrap_or(0),
        node.contact.answered_at,
        primary.unwrap_or(node).config_epoch,
        if myself || connected { "connected" } else { "disconnected" },
    );
    if !node.slots.is_empty() {
        _ = write!(line, " {}", node.slots);
    }
    if myself {
        topology.migrating.iter().for_each(|(slot, id)| _ = write!(line, " [{slot}->-{id}]"));
        topology.importing.iter().for_each(|(slot, id)| _ = write!(line, " [{slot}-<-{id}]"));
    }
    line
}

pub(crate) fn handshake_line(id: NodeId, address: Address) -> String {
    let (ip, port) = (address.ip_text(), address.port.max(address.tls_port));
    format!("{id} {ip}:{port}@{} handshake - 0 0 0 disconnected", address.bus_port)
}

pub(crate) fn info(topology: &Topology, ok: bool, handshakes: usize, traffic: &Traffic) -> String {
    let slots = |counted: fn(&Node) -> bool| -> usize {
        topology.voters().filter(|node| counted(node)).map(|node| node.slots.len()).sum()
    };
    let mut text = String::new();
    let mut put = |name: &str, value: &dyn std::fmt::Display| {
        _ = write!(text, "cluster_{name}:{value}\r\n");
    };
    put("state", &if ok { "ok" } else { "fail" });
    put("slots_assigned", &slots(|_| true));
    put("slots_ok", &slots(Node::is_up));
    put("slots_pfail", &slots(|node| node.liveness == Liveness::Suspected));
    put("slots_fail", &slots(Node::is_failed));
    put("known_nodes", &(topology.node_count() + handshakes));
    put("size", &topology.voters().count());
    put("current_epoch", &topology.current_epoch);
    put("my_epoch", &topology.head_of(&topology.myself).config_epoch);
    for (direction, Counts(counts)) in [("sent", &traffic.sent), ("received", &traffic.received)] {
        for (kind, count) in Kind::NAMES.iter().zip(counts).filter(|(_, count)| **count > 0) {
            put(&format!("stats_messages_{kind}_{direction}"), count);
        }
        put(&format!("stats_messages_{direction}"), &counts.iter().sum::<u64>());
    }
    text
}
