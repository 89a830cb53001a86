//! What must hold at every moment, and what must hold in the end.

use std::collections::{BTreeMap, BTreeSet};

use keyfleet_cluster::wire::{Body, Packet};
use keyfleet_cluster::{Node, NodeId, SLOT_COUNT, SlotSet};

use crate::world::World;

/// Everything that any node has ever told another.
#[derive(Default)]
pub struct Ledger {
    claims: BTreeMap<u64, BTreeMap<NodeId, SlotSet>>,
    votes: BTreeMap<(NodeId, u64), u32>,
    /// The greatest config epoch that each node has claimed slots in.
    greatest_epochs: BTreeMap<NodeId, u64>,
    candidacies: BTreeSet<(NodeId, u64)>,
    /// A slot move takes its epoch without a vote, so an election may take the same one, and the
    /// protocol promises only that the tie is broken afterwards. After the first move, then, only
    /// epochs won by vote are held against each other.
    pub first_move_epoch: Option<u64>,
    pub violation: Option<String>,
}

impl Ledger {
    pub fn record(&mut self, Packet { header, body }: &Packet) {
        let (sender, epoch) = (header.sender, header.config_epoch);
        if *body == Body::Vote {
            let votes = self.votes.entry((sender, header.current_epoch)).or_default();
            *votes += 1;
            if *votes > 1 {
                self.violation.get_or_insert(format!("{sender:?} voted twice in epoch {}", header.current_epoch));
            }
            return;
        }
        if *body == Body::VoteRequest {
            self.candidacies.insert((sender, header.current_epoch));
        }
        if header.primary.is_some() || header.slots.is_empty() {
            return;
        }
        let greatest = self.greatest_epochs.entry(sender).or_default();
        if std::mem::replace(greatest, epoch) > epoch {
            self.violation.get_or_insert(format!("{sender:?} went back to epoch {epoch}"));
        }
        if self.first_move_epoch.is_some_and(|first| epoch >= first) && !self.candidacies.contains(&(sender, epoch)) {
            return;
        }
        let owners = self.claims.entry(epoch).or_default();
        if owners.get(&sender) == Some(&header.slots) {
            return;
        }
        for (other, slots) in owners.iter().filter(|(other, _)| **other != sender) {
            let shared = slots.intersection(&header.slots);
            if !shared.is_empty() {
                self.violation.get_or_insert(format!("{sender:?} and {other:?} own {shared:?} in epoch {epoch}"));
            }
        }
        owners.insert(sender, header.slots.clone());
    }
}

impl World {
    /// Whether all running nodes serve, and agree on each other's roles, slots and epochs.
    pub fn converged(&self) -> Result<(), String> {
        let running = || self.hosts.iter().filter_map(|host| Some(&host.process.as_ref()?.cluster));
        let truth: Vec<&Node> = running().map(|cluster| &cluster.topology().myself).collect();
        let covered: usize = truth.iter().map(|node| node.slots.len()).sum();
        if covered != usize::from(SLOT_COUNT) {
            return Err(format!("running nodes own {covered} slots"));
        }
        let mut epochs: Vec<_> = truth.iter().filter(|node| node.is_primary()).map(|node| node.config_epoch).collect();
        epochs.sort_unstable();
        if epochs.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(format!("primaries share an epoch: {epochs:?}"));
        }
        for cluster in running() {
            let me = cluster.topology().myself.id;
            if let Some(outage) = cluster.outage() {
                return Err(format!("{me:?} is down: {outage}"));
            }
            if cluster.topology().my_primary().is_some_and(|primary| !primary.is_primary()) {
                return Err(format!("{me:?} follows a replica"));
            }
            for real in &truth {
                let seen = cluster.topology().get(real.id).ok_or_else(|| format!("{me:?} lacks {:?}", real.id))?;
                let same_epoch = !real.is_primary() || seen.config_epoch == real.config_epoch;
                let same_place = seen.role == real.role && seen.slots == real.slots && seen.shard == real.shard;
                if !(seen.is_up() && same_epoch && same_place) {
                    return Err(format!("{me:?} is wrong about {:?}:\n{}", real.id, cluster.nodes_file()));
                }
            }
        }
        Ok(())
    }
}
