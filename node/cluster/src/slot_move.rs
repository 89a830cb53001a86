//! The change of owner that ends an atomic slot move. The keys travel elsewhere.
//!
//! The source stops writes and releases the slots: it still owns them but no longer claims them,
//! so the target's claim wins whatever epochs the source takes meanwhile. The target tells its
//! replicas that their copies are whole, and then adopts the slots in a new epoch. If it dies, its
//! successor adopts them. If no claim ever comes, the source reclaims them, and the target may no
//! longer adopt them.

use crate::admin::{self, Refused};
use crate::outbox::Outbox;
use crate::ownership::{self, Claim};
use crate::topology::Changes;
use crate::{NodeId, Settings, SlotSet, Topology};

/// A node that died unheard may have saved a claim, in an epoch a little above everyone else's.
/// Whoever goes on without it skips this many, so that the claim has lost if it ever turns up.
const DOUBT_EPOCHS: u64 = 1000;
/// A primary that was cut off may itself have skipped that many for each of its moves. Its successor skips more.
const SUCCESSOR_DOUBT_EPOCHS: u64 = 100 * DOUBT_EPOCHS;

#[derive(Clone, Debug)]
pub enum MoveStep {
    /// Replaces [`Topology::in_transit`].
    MarkInTransit(SlotSet),
    /// Replaces [`Topology::sealed`].
    Seal(SlotSet),
    /// A primary's word to its replica, in order with the data, on who owns `slots` now.
    Learn {
        owner: NodeId,
        config_epoch: u64,
        slots: SlotSet,
    },
    Release(SlotSet),
    Adopt {
        slots: SlotSet,
        source_epoch: u64,
    },
    Reclaim(SlotSet),
}

pub(crate) fn take_step(
    step: MoveStep,
    topology: &mut Topology,
    settings: &Settings,
    outbox: &mut Outbox,
) -> Result<(), Refused> {
    let myself = &mut topology.myself;
    match step {
        MoveStep::MarkInTransit(slots) => {
            if topology.in_transit != slots {
                topology.in_transit = slots;
                topology.changes |= Changes::VIEW;
            }
        }
        MoveStep::Seal(slots) => topology.sealed = slots,
        MoveStep::Learn { owner, config_epoch, ref slots } => {
            if topology.peers.get(&owner).is_some_and(|node| node.config_epoch <= config_epoch) {
                if let Some(primary) = topology.myself.primary().and_then(|id| topology.peers.get_mut(&id)) {
                    primary.disclaimed = primary.disclaimed.union(&slots.intersection(&primary.slots));
                }
                ownership::accept(&Claim { owner, config_epoch, slots }, topology, settings, outbox);
                topology.current_epoch = topology.current_epoch.max(config_epoch);
            }
        }
        MoveStep::Release(slots) => {
            myself.disclaimed = myself.disclaimed.union(&slots.intersection(&myself.slots));
            topology.changes |= Changes::NEWS;
        }
        MoveStep::Adopt { slots, source_epoch } => {
            // The source's word may have been delayed until after it took the slots back. Then its claim need not
            // have come here yet, but the epochs that it skipped show in every node's packets.
            let is_current = topology.current_epoch < source_epoch.saturating_add(DOUBT_EPOCHS);
            admin::ensure(is_current, Refused::ReleaseOutdated)?;
            admin::take_slots(&slots, topology)?;
            topology.current_epoch = topology.current_epoch.max(source_epoch);
            topology.myself.config_epoch = topology.next_epoch();
        }
        MoveStep::Reclaim(slots) => {
            myself.disclaimed = myself.disclaimed.difference(&slots);
            if myself.is_primary() {
                outrank_unheard_claims(topology);
            }
        }
    }
    Ok(())
}

/// Call it before taking an epoch, when the last leader of this shard was in the middle of a move.
pub(crate) fn skip_doubtful_epochs(topology: &mut Topology) {
    topology.current_epoch = topology.current_epoch.saturating_add(SUCCESSOR_DOUBT_EPOCHS);
}

pub(crate) fn outrank_unheard_claims(topology: &mut Topology) {
    topology.current_epoch = topology.current_epoch.saturating_add(DOUBT_EPOCHS);
    topology.myself.config_epoch = topology.next_epoch();
    topology.changes |= Changes::MYSELF;
}
