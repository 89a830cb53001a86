//! The copies that a crash or a failover leaves behind in the middle of a move.
//!
//! A primary marks the slots in transit in nodes.conf and tells its replicas. Whichever of them
//! leads next deletes the marked slots' keys, once another shard has shown that it owns them.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep, Node, SLOT_COUNT, SlotSet};

use super::{Cleaner, Host};

/// How long a new primary listens before it believes its view enough to delete by it.
const SETTLE_MS: Millis = 1000;
/// A primary repeats the marks of a running move every second. By this time a replica has caught up, too.
const MARK_LIFE_MS: Millis = 10_000;

#[derive(Default)]
pub struct Leftovers {
    /// This replica's link has been down, so it may have missed the end of a move.
    was_cut_off: bool,
    /// On a replica: since when its link has been up, with no word of marks from its primary.
    unmentioned_since: Option<Millis>,
    /// Since the data was loaded, this replica has been linked, or this primary has looked for keys of other shards.
    is_data_checked: bool,
    /// Since when marks that no running move explains have been seen by a working primary.
    unexplained_since: Option<Millis>,
}

impl Leftovers {
    pub fn is_data_checked(&self) -> bool {
        self.is_data_checked
    }

    /// The marks that a replica keeps when its primary names `told`.
    pub fn handle_marks(&mut self, host: &dyn Host, cluster: &Cluster, told: &SlotSet) -> SlotSet {
        self.unmentioned_since = None;
        marks_with_foreign_keys(host, cluster).union(told)
    }

    /// A primary says nothing of a move that ended while the link was down, nor anything while it is paused. So a mark
    /// lapses by itself, unless it still explains keys.
    fn tend_on_replica(&mut self, host: &dyn Host, now: Millis, is_link_up: bool, cluster: &mut Cluster) {
        self.unexplained_since = None;
        self.is_data_checked |= is_link_up;
        let has_relinked = std::mem::replace(&mut self.was_cut_off, !is_link_up) && is_link_up;
        if has_relinked {
            _ = cluster.handle_command(now, Command::Move(MoveStep::Seal(SlotSet::default())));
        }
        self.unmentioned_since = is_link_up.then(|| self.unmentioned_since.unwrap_or(now));
        if self.unmentioned_since.take_if(|since| now >= *since + MARK_LIFE_MS).is_some() {
            let marks = marks_with_foreign_keys(host, cluster);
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
        self.unmentioned_since = None;
        let database = host.keyspace().database(0);
        let was_checked = std::mem::replace(&mut self.is_data_checked, true);
        // A node without slots may have lost its nodes.conf, and its keys are then for a person to judge.
        if !was_checked && host.config().safe_restart && topology.myself.is_voter() {
            // The files may be older than a move whose marks nodes.conf has dropped since.
            let with_keys: SlotSet = (0..SLOT_COUNT).filter(|slot| database.slot_len(*slot) > 0).collect();
            let marks = with_keys.difference(&topology.myself.slots).union(&topology.in_transit);
            _ = cluster.handle_command(now, Command::Move(MoveStep::MarkInTransit(marks)));
        }
        let topology = cluster.topology();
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

fn marks_with_foreign_keys(host: &dyn Host, cluster: &Cluster) -> SlotSet {
    let topology = cluster.topology();
    let foreign = topology.in_transit.difference(&topology.head_of(&topology.myself).slots);
    foreign.iter().filter(|slot| host.keyspace().database(0).slot_len(*slot) > 0).collect()
}
