//! Finding a silent peer by its announced hostname, for when every node has moved at once and
//! nobody is left to gossip the new addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::membership::relocate;
use crate::node::{Address, Node};
use crate::output::{Action, Output};
use crate::{Millis, NodeId, Topology};

/// How long a ping goes unanswered before the peer's name is looked up.
const SILENCE_MS: Millis = 200;
const REPEAT_MS: Millis = 500;

#[derive(Debug, Default)]
pub(crate) struct Lookups {
    /// When each peer's next lookup may start: never, while one is running.
    next_at: BTreeMap<NodeId, Millis>,
}

impl Lookups {
    pub fn start_due(&mut self, now: Millis, topology: &Topology, out: &mut Output) {
        self.next_at.retain(|_, next_at| now < *next_at);
        for node in topology.peers.values() {
            if !node.hostname.is_empty() && is_silent(now, node) {
                self.next_at.entry(node.id).or_insert_with(|| {
                    out.push(Action::Resolve(node.id, node.hostname.clone()));
                    Millis::MAX
                });
            }
        }
    }

    pub fn finish(&mut self, now: Millis, id: NodeId, found: &[IpAddr], topology: &mut Topology) {
        self.next_at.insert(id, now + REPEAT_MS);
        // DNS lags, so what a peer has said itself since is worth more.
        let Some(node) = topology.peers.get(&id).filter(|node| is_silent(now, node)) else {
            return;
        };
        let old = node.address;
        if old.ip.is_some_and(|ip| found.contains(&ip)) {
            return;
        }
        let family = old.ip.or(topology.myself.address.ip).map(|ip| ip.is_ipv4());
        if let Some(ip) = found.iter().find(|ip| Some(ip.is_ipv4()) == family).or(found.first()) {
            relocate(id, Address { ip: Some(*ip), ..old }, topology);
        }
    }
}

fn is_silent(now: Millis, node: &Node) -> bool {
    let contact = &node.contact;
    contact.waiting_since.is_some_and(|since| now >= since.max(contact.heard_at) + SILENCE_MS)
}
