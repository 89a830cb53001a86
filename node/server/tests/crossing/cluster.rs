//! Forming a cluster, and reading what its nodes believe.

use keyfleet_cluster::key_slot;
use keyfleet_testkit::wait_until;

use crate::fleet::{FAILURE_TIMEOUT_MS, Fleet, Layout};
use crate::workload::{LARGE_TAGS, TAGS};

const SLOT_COUNT: usize = 16384;

pub fn directives() -> String {
    format!(
        "--cluster-enabled yes --cluster-allow-replica-migration no --cluster-require-full-coverage no \
         --fast-failover yes --cluster-node-timeout {FAILURE_TIMEOUT_MS}"
    )
}

pub fn form(fleet: &mut Fleet) {
    let shards = fleet.setup.shards;
    let ports: Vec<_> = fleet.nodes.iter().map(|node| node.server.port).collect();
    for (number, node) in fleet.nodes.iter_mut().enumerate() {
        node.order(&format!("CLUSTER SET-CONFIG-EPOCH {}", number + 1));
        if number < shards {
            let [first, end] = [number, number + 1].map(|shard| (shard * SLOT_COUNT).div_ceil(shards));
            node.order(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        for port in &ports[..number] {
            node.order(&format!("CLUSTER MEET 127.0.0.1 {port}"));
        }
    }
    for replica in shards..ports.len() {
        let command = format!("CLUSTER REPLICATE {}", fleet.nodes[replica % shards].text("CLUSTER MYID"));
        wait_until("a replica has met its primary", || fleet.nodes[replica].text(&command) == "OK");
    }
}

/// The tags' names and slots, spread evenly over the shards, with the large values in the first.
pub fn choose_tags(shards: usize) -> (Vec<String>, Vec<u16>) {
    let mut names = Vec::new();
    let mut slots = Vec::new();
    let mut candidates = (0..).map(|number| format!("t{number}")).map(|name| (key_slot(name.as_bytes()), name));
    for tag in 0..TAGS {
        let shard = if tag < LARGE_TAGS { 0 } else { tag % shards };
        let fits = |slot: u16| usize::from(slot) * shards / SLOT_COUNT == shard && !slots.contains(&slot);
        let (slot, name) = candidates.find(|(slot, _)| fits(*slot)).unwrap();
        names.push(name);
        slots.push(slot);
    }
    (names, slots)
}

/// By tag, the node that owns its slot according to a reply to CLUSTER NODES.
pub fn owning_nodes(fleet: &Fleet, view: &str) -> Vec<Option<usize>> {
    let mut owners = vec![None; TAGS];
    for line in view.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let port = words.get(1).and_then(|address| address.split([':', '@']).nth(1));
        let node = port.and_then(|port| fleet.node_at(port));
        for range in words.iter().skip(8) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (Ok(first), Ok(last)) = (first.parse::<u16>(), last.parse::<u16>()) else { continue };
            for (owner, slot) in owners.iter_mut().zip(&fleet.slots) {
                if first <= *slot && *slot <= last {
                    *owner = node;
                }
            }
        }
    }
    owners
}

/// Each node's address, primary and slots, if the view has no trouble in it.
fn essence(view: &str) -> Option<Vec<String>> {
    let mut lines = Vec::new();
    for line in view.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let [_, address, flags, primary, _, _, _, "connected", slots @ ..] = &words[..] else { return None };
        if flags.contains("fail") || flags.contains("handshake") {
            return None;
        }
        lines.push(format!("{} {primary} {}", address.split('@').next()?, slots.join(" ")));
    }
    lines.sort();
    Some(lines)
}

pub fn layout(fleet: &mut Fleet) -> Result<Layout, String> {
    let view = fleet.nodes[0].text("CLUSTER NODES");
    let Some(agreed) = essence(&view).filter(|lines| lines.len() == fleet.nodes.len()) else {
        return Err(format!("node 0 sees\n{view}"));
    };
    for (number, node) in fleet.nodes.iter_mut().enumerate().skip(1) {
        let other = node.text("CLUSTER NODES");
        if essence(&other).as_ref() != Some(&agreed) {
            return Err(format!("node 0 sees\n{view}and node {number} sees\n{other}"));
        }
    }
    if let Some(node) = fleet.nodes.iter_mut().position(|node| !node.text("CLUSTER INFO").contains("cluster_state:ok"))
    {
        return Err(format!("node {node} says that the cluster is down"));
    }
    let is_primary = |node: &usize| {
        let start = format!("{} - ", fleet.nodes[*node].server.address());
        agreed.iter().any(|line| line.starts_with(&start))
    };
    let primaries = (0..fleet.setup.shards).map(|shard| fleet.members_of(shard).into_iter().find(is_primary));
    let owners = owning_nodes(fleet, &view).into_iter().map(|node| Some(fleet.shard_of(node?)));
    match (primaries.collect(), owners.collect()) {
        (Some(primaries), Some(owners)) => Ok(Layout { primaries, owners }),
        _ => Err(format!("a shard has no primary, or a slot has no owner:\n{view}")),
    }
}
