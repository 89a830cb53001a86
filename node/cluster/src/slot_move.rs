//! The change of owner that ends an atomic slot move. The keys travel elsewhere.
//!
//! The source stops writes and releases the slots: it still owns them but no longer claims them,
//! so the target's claim wins whatever epochs the source takes meanwhile. The target adopts them
//! in a new epoch. If that claim never comes, the source reclaims them.

use crate::admin::{self, Refused};
use crate::topology::Changes;
use crate::{SlotSet, Topology};

/// A target that died unheard may have saved its claim, in an epoch a little above the source's.
/// The source skips this many, so that the claim has lost if it ever turns up.
const DOUBT_EPOCHS: u64 = 1000;

#[derive(Clone, Debug)]
pub enum MoveStep {
    /// Replaces [`Topology::in_transit`].
    MarkInTransit(SlotSet),
    Release(SlotSet),
    Adopt {
        slots: SlotSet,
        source_epoch: u64,
    },
    /// `in_doubt` unless the target is known to have refused.
    Reclaim {
        slots: SlotSet,
        in_doubt: bool,
    },
}

pub(crate) fn take_step(step: MoveStep, topology: &mut Topology) -> Result<(), Refused> {
    let myself = &mut topology.myself;
    match step {
        MoveStep::MarkInTransit(slots) => {
            if topology.in_transit != slots {
                topology.in_transit = slots;
                topology.changes |= Changes::VIEW;
            }
        }
        MoveStep::Release(slots) => myself.disclaimed = myself.disclaimed.union(&slots.intersection(&myself.slots)),
        MoveStep::Adopt { slots, source_epoch } => {
            admin::take_slots(&slots, topology)?;
            topology.current_epoch = topology.current_epoch.max(source_epoch);
            topology.myself.config_epoch = topology.next_epoch();
        }
        MoveStep::Reclaim { slots, in_doubt } => {
            myself.disclaimed = myself.disclaimed.difference(&slots);
            if in_doubt && myself.is_primary() {
                topology.current_epoch = topology.current_epoch.saturating_add(DOUBT_EPOCHS);
                topology.myself.config_epoch = topology.next_epoch();
            }
            topology.changes |= Changes::MYSELF;
        }
    }
    Ok(())
}
