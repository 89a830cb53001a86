//! The subcommands that describe the cluster.

use keyfleet_cluster::{Direction, Node, Topology};
use keyfleet_config::EndpointType;
use keyfleet_engine::prelude::*;

use super::{Query, known_node};
use crate::client_addresses::AddressView;
use crate::cluster::routing::{endpoint, outside};

pub fn info(Query { member, .. }: &Query, call: Call) -> Outcome {
    let exceeded = member.bus.overflowed_links;
    let text = format!("{}total_cluster_links_buffer_limit_exceeded:{exceeded}\r\n", member.cluster.info_text());
    call.reply.verbatim(b"txt", text);
    Ok(())
}

pub fn nodes(&Query { member, addresses, .. }: &Query, call: Call) -> Outcome {
    let text = member.cluster.nodes_text(addresses.is_tls);
    call.reply.verbatim(b"txt", text.lines().map(|line| addresses.node_line(line) + "\n").collect::<String>());
    Ok(())
}

pub fn my_id(Query { member, .. }: &Query, call: Call) -> Outcome {
    call.reply.bulk(member.cluster.topology().myself.id.as_bytes());
    Ok(())
}

pub fn my_shard_id(Query { member, .. }: &Query, call: Call) -> Outcome {
    call.reply.bulk(member.cluster.topology().myself.shard.as_bytes());
    Ok(())
}

pub fn replicas(&Query { member, addresses, .. }: &Query, call: Call) -> Outcome {
    let cluster = &member.cluster;
    let primary = known_node(cluster, call.args[2])?;
    if !primary.is_primary() {
        return Err(Error::new("ERR The specified node is not a master"));
    }
    let lines = cluster.topology().replicas_of(primary.id).map(|node| cluster.describe(node, addresses.is_tls));
    call.reply.bulks(lines.map(|line| addresses.node_line(&line)).collect::<Vec<_>>());
    Ok(())
}

pub fn count_failure_reports(&Query { member, .. }: &Query, call: Call) -> Outcome {
    let cluster = &member.cluster;
    call.reply.count(cluster.failure_reports(known_node(cluster, call.args[2])?));
    Ok(())
}

pub fn slots(&Query { member, addresses, .. }: &Query, Call { reply, .. }: Call) -> Outcome {
    let topology = member.cluster.topology();
    let mut runs = Vec::new();
    for owner in topology.voters() {
        let serving = topology.replicas_of(owner.id).filter(|node| !node.is_failed() && node.has_data());
        let mut nodes: Vec<_> = std::iter::once(owner).chain(serving).collect();
        nodes[1..].sort_by_key(|node| node.id);
        runs.extend(owner.slots.ranges().map(|range| (range, nodes.clone())));
    }
    runs.sort_by_key(|(range, _)| *range.start());
    reply.array(runs.len());
    for (range, nodes) in runs {
        reply.array(2 + nodes.len());
        reply.integer((*range.start()).into());
        reply.integer((*range.end()).into());
        nodes.iter().for_each(|node| slots_entry(node, addresses, reply));
    }
    Ok(())
}

fn slots_entry(node: &Node, addresses: AddressView, reply: &mut Replies) {
    let (host, port) = endpoint(node, addresses);
    reply.array(4);
    reply.bulk_or_null(host);
    reply.integer(port.into());
    reply.bulk(node.id.as_bytes());
    if outside(node, addresses).is_some() {
        return reply.map(0);
    }
    let preferred = addresses.config.cluster_preferred_endpoint_type;
    let ip = (preferred != EndpointType::Ip).then(|| ("ip", node.address.ip_text()));
    let has_other_name = preferred != EndpointType::Hostname && !node.hostname.is_empty();
    let others: Vec<_> = ip.into_iter().chain(has_other_name.then(|| ("hostname", node.hostname.clone()))).collect();
    reply.map(others.len());
    for (name, value) in others {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Each shard's nodes, the one with slots first, in an order that every node gives alike.
fn group_by_shard(topology: &Topology) -> Vec<Vec<&Node>> {
    let mut nodes: Vec<_> = topology.nodes().collect();
    nodes.sort_by_key(|node| (node.shard, node.slots.is_empty(), node.id));
    let mut shards = Vec::new();
    for shard in nodes.chunk_by(|a, b| a.shard == b.shard && b.slots.is_empty()) {
        shards.push(shard.to_vec());
    }
    shards.sort_by_key(|shard| shard[0].slots.first().unwrap_or(u16::MAX));
    shards
}

pub fn shards(&Query { member, addresses, .. }: &Query, Call { reply, .. }: Call) -> Outcome {
    let shards = group_by_shard(member.cluster.topology());
    reply.array(shards.len());
    for nodes in shards {
        reply.map(2);
        reply.bulk("slots");
        let edges: Vec<_> = nodes[0].slots.ranges().flat_map(|range| [*range.start(), *range.end()]).collect();
        reply.array(edges.len());
        edges.into_iter().for_each(|slot| reply.integer(slot.into()));
        reply.bulk("nodes");
        reply.array(nodes.len());
        nodes.iter().for_each(|node| shards_entry(node, addresses, reply));
    }
    Ok(())
}

fn shards_entry(node: &Node, addresses: AddressView, reply: &mut Replies) {
    let health = match node {
        _ if node.is_failed() => "fail",
        _ if !node.is_primary() && !node.has_data() => "loading",
        _ => "online",
    };
    let (ip, hostname, ports) = match outside(node, addresses) {
        Some(it) => (it.host.clone(), "", if addresses.is_tls { [0, it.port] } else { [it.port, 0] }),
        None => (node.address.ip_text(), &*node.hostname, [node.address.port, node.address.tls_port]),
    };
    let ports = [("port", ports[0]), ("tls-port", ports[1])];
    let ports = ports.into_iter().filter(|(_, port)| *port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
    text_field(reply, "id", node.id.as_bytes());
    ports.for_each(|(name, port)| number_field(reply, name, port.into()));
    text_field(reply, "ip", ip);
    text_field(reply, "endpoint", endpoint(node, addresses).0.unwrap_or_default());
    if !hostname.is_empty() {
        text_field(reply, "hostname", hostname);
    }
    text_field(reply, "role", if node.is_primary() { "master" } else { "replica" });
    number_field(reply, "replication-offset", node.offset);
    text_field(reply, "health", health);
}

pub fn links(Query { member, .. }: &Query, Call { reply, .. }: Call) -> Outcome {
    let known = member.cluster.links().filter_map(|link| Some((link, link.node?, member.bus.link(link.id)?)));
    let known: Vec<_> = known.collect();
    reply.array(known.len());
    for (link, node, socket) in known {
        reply.map(6);
        text_field(reply, "direction", if matches!(link.direction, Direction::Dialed(_)) { "to" } else { "from" });
        text_field(reply, "node", node.as_bytes());
        number_field(reply, "create-time", link.created_at);
        text_field(reply, "events", if socket.unsent_bytes() > 0 { "rw" } else { "r" });
        number_field(reply, "send-buffer-allocated", socket.output_capacity() as u64);
        number_field(reply, "send-buffer-used", socket.unsent_bytes() as u64);
    }
    Ok(())
}

pub fn text_field(reply: &mut Replies, name: &str, value: impl AsRef<[u8]>) {
    reply.bulk(name);
    reply.bulk(value);
}

pub fn number_field(reply: &mut Replies, name: &str, value: u64) {
    reply.bulk(name);
    reply.integer(value as i64);
}
