//! What a replica must still settle after it has replaced its primary.
//!
//! An election hands over the slots that the replica knew of. The old primary may have been gaining
//! more, and their keys are here, so this node takes those too.

use tracing::info;

use crate::node::Node;
use crate::outbox::{Outbox, To};
use crate::wire::{Beat, Traits};
use crate::{NodeId, SlotSet, Topology};

#[derive(Debug)]
pub(crate) struct Succession {
    predecessor: NodeId,
    /// That of the election. Only a peer that has heard of it speaks of the time after the old primary.
    epoch: u64,
}

impl Succession {
    pub fn begin(predecessor: NodeId, topology: &Topology, outbox: &mut Outbox) -> Self {
        let owns_sealed = |node: &&Node| !node.slots.intersection(&topology.sealed).is_empty();
        topology.peers.values().filter(owns_sealed).for_each(|owner| outbox.beat(To::Node(owner.id), Beat::Ping));
        Self { predecessor, epoch: topology.myself.config_epoch }
    }

    /// Returns false once nothing is left to settle.
    pub fn advance(&self, topology: &mut Topology) -> bool {
        let slots = self.released_to_this_shard(topology).union(&self.left_by_predecessor(topology));
        if !slots.is_empty() {
            info!("Taking slots {slots}, which my old primary was gaining.");
            topology.importing.retain(|slot, _| !slots.contains(*slot));
            topology.assign(&slots, Some(topology.myself.id));
            topology.myself.config_epoch = topology.next_epoch();
        }
        topology.sealed = topology.sealed.difference(&topology.myself.slots);
        !topology.sealed.is_empty() || topology.get(self.predecessor).is_some_and(Node::is_primary)
    }

    /// The sealed slots that no other shard claims. Those that one has kept are sealed no more.
    fn released_to_this_shard(&self, topology: &mut Topology) -> SlotSet {
        let (mut free, mut kept) = (topology.sealed.difference(&topology.myself.slots), SlotSet::default());
        if free.is_empty() {
            return free;
        }
        let was_replaced = |owner: &Node| {
            owner.is_failed() && topology.voters().any(|other| other.shard == owner.shard && other.id != owner.id)
        };
        for owner in topology.peers.values().filter(|node| node.is_voter() && node.id != self.predecessor) {
            if owner.contact.claims_epoch >= self.epoch {
                kept = kept.union(&owner.claimed_slots());
            } else if !was_replaced(owner) {
                free = free.difference(&owner.slots);
            }
        }
        topology.sealed = topology.sealed.difference(&kept);
        free.difference(&kept)
    }

    /// Whatever the old primary still owns when it has come back empty and nobody follows it.
    fn left_by_predecessor(&self, topology: &Topology) -> SlotSet {
        let is_empty_handed = |node: &&Node| {
            node.shard == topology.myself.shard
                && node.has_trait(Traits::RECOVERING)
                && !node.has_trait(Traits::HAS_KEYS)
                && !node.has_trait(Traits::LOADING)
                && topology.replicas_of(node.id).next().is_none()
        };
        topology.get(self.predecessor).filter(is_empty_handed).map(Node::claimed_slots).unwrap_or_default()
    }
}
