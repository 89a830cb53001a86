//! The copies that a crash or a failover leaves behind in the middle of a move.
//!
//! A primary marks the slots in transit in nodes.conf and tells its replicas. Whichever of them
//! leads next deletes the marked slots' keys, once another shard has shown that it owns them.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep, Node, SlotSet};

use super::{Cleaner, Host};

/// How long a new primary listens before it believes its view enough to delete by it.
const SETTLE_MS: Millis = 1000;

#[derive(Default)]
pub struct Leftovers {
    /// This replica's link has been down, so it may have missed the end of a move.
    was_cut_off: bool,
    /// The marks that it had when its link came back, and that it has not dropped yet.
    unconfirmed: SlotSet,
    /// Since when marks that no running move explains have been seen by a working primary.
    unexplained_since: Option<Millis>,
}

impl Leftovers {
    /// A primary repeats the marks of a running move, but says nothing of one that has ended, nor anything while it is
    /// paused. So an old mark goes once its slot is empty or the shard's own, and stays while it explains keys.
    fn tend_on_replica(&mut self, host: &dyn Host, now: Millis, is_link_up: bool, cluster: &mut Cluster) {
        self.unexplained_since = None;
        let has_relinked = std::mem::replace(&mut self.was_cut_off, !is_link_up) && is_link_up;
        if has_relinked {
            self.unconfirmed = cluster.topology().in_transit.clone();
            _ = cluster.handle_command(now, Command::Move(MoveStep::Seal(SlotSet::default())));
        }
        if !is_link_up || self.unconfirmed.is_empty() {
            return;
        }
        let topology = cluster.topology();
        let database = host.keyspace().database(0);
        let foreign =
            self.unconfirmed.intersection(&topology.in_transit).difference(&topology.head_of(&topology.myself).slots);
        let kept: SlotSet = foreign.iter().filter(|slot| database.slot_len(*slot) > 0).collect();
        let marks = topology.in_transit.difference(&self.unconfirmed).union(&kept);
        self.unconfirmed = kept;
        if marks != topology.in_transit {
            _ = cluster.handle_command(now, Command::Move(MoveStep::MarkInTransit(marks)));
        }
    }

    /// `moving` is the slots of this node's running moves.
    pub fn tend(
        &mut self,
        host: &dyn Host,
        now: Millis,
        moving: &SlotSet,
        cluster: &mut Cluster,
        cleaner: &mut Cleaner,
    ) {
        let topology = cluster.topology();
        if let Some(is_link_up) = host.state().is_link_up {
            self.tend_on_replica(host, now, is_link_up, cluster);
            return;
        }
        if !topology.myself.is_primary() || cluster.is_recovering() || host.state().is_loading {
            *self = Self::default();
            return;
        }
        self.was_cut_off = false;
        self.unconfirmed = SlotSet::default();
        let database = host.keyspace().database(0);
        let idle = topology.in_transit.difference(moving).difference(&topology.myself.slots);
        let is_left_over = |slot: &u16| database.slot_len(*slot) > 0 && !topology.importing.contains_key(slot);
        let left: SlotSet = if idle.is_empty() { idle } else { idle.iter().filter(is_left_over).collect() };

        let since = (!left.is_empty()).then(|| self.unexplained_since.unwrap_or(now));
        self.unexplained_since = since;
        if since.is_some_and(|since| now >= since + SETTLE_MS) {
            let is_sure = |owner: &&Node| {
                owner.is_up() && owner.shard != topology.myself.shard && owner.heard_since(now - SETTLE_MS)
            };
            let spare = left.difference(&topology.sealed);
            topology
                .voters()
                .filter(is_sure)
                .for_each(|owner| cleaner.doom(&spare.intersection(&owner.claimed_slots())));
        }

        // Nobody has heard a claim that is not saved yet, so a crash could still make copies of those keys.
        let is_saved = cluster.saved_revision() == cluster.revision();
        let marks =
            left.union(moving).union(&topology.sealed).union(if is_saved { &left } else { &topology.in_transit });
        if marks != topology.in_transit {
            _ = cluster.handle_command(now, Command::Move(MoveStep::MarkInTransit(marks)));
        }
    }
}
