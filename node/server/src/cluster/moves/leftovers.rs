//! The copies that a crash or a failover leaves behind in the middle of a move.
//!
//! A primary marks the slots in transit in nodes.conf and tells its replicas. Whichever of them
//! leads next deletes the marked slots' keys, once another shard has shown that it owns them.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep, Node, SlotSet};
use keyfleet_engine::{Engine, Role};

use crate::cluster::janitor::Janitor;

/// Marks are repeated for replicas that have synced since.
const REPEAT_MS: Millis = 1000;
/// How long a new primary listens before it believes its view enough to delete by it.
const SETTLE_MS: Millis = 1000;

#[derive(Default)]
pub struct Leftovers {
    told: SlotSet,
    repeat_at: Millis,
    /// This replica's link has been down, so it may have missed the end of a move.
    was_cut_off: bool,
    /// Since when marks that no running move explains have been seen by a working primary.
    unexplained_since: Option<Millis>,
}

impl Leftovers {
    pub fn has_news(&self) -> bool {
        !self.told.is_empty()
    }

    /// `moving` is the slots of this node's running moves.
    pub fn tend(
        &mut self,
        engine: &mut Engine,
        now: Millis,
        moving: &SlotSet,
        cluster: &mut Cluster,
        janitor: &mut Janitor,
    ) {
        let topology = cluster.topology();
        if let Role::Replica { is_link_up } = engine.conditions.role {
            if is_link_up && self.was_cut_off {
                _ = cluster.handle_command(now, Command::Move(MoveStep::MarkInTransit(SlotSet::default())));
            }
            *self = Self { was_cut_off: !is_link_up, ..Self::default() };
            return;
        }
        if !topology.myself.is_primary() || cluster.is_recovering() || engine.conditions.is_loading {
            *self = Self::default();
            return;
        }
        self.was_cut_off = false;
        let database = engine.data.keyspace.database(0);
        let idle = topology.in_transit.difference(moving).difference(&topology.myself.slots);
        let is_left_over = |slot: &u16| database.slot_len(*slot) > 0 && !topology.importing.contains_key(slot);
        let left: SlotSet = if idle.is_empty() { idle } else { idle.iter().filter(is_left_over).collect() };

        let since = (!left.is_empty()).then(|| self.unexplained_since.unwrap_or(now));
        self.unexplained_since = since;
        if since.is_some_and(|since| now >= since + SETTLE_MS) {
            let is_sure = |owner: &&Node| {
                owner.is_up() && owner.shard != topology.myself.shard && owner.heard_since(now - SETTLE_MS)
            };
            topology
                .voters()
                .filter(is_sure)
                .for_each(|owner| janitor.doom(&left.intersection(&owner.claimed_slots())));
        }

        // Nobody has heard a claim that is not saved yet, so a crash could still make copies of those keys.
        let is_saved = cluster.saved_revision() == cluster.revision();
        let marks = left.union(moving).union(if is_saved { &left } else { &topology.in_transit });
        // Other servers have no such command.
        let replicas_understand =
            topology.replicas_of(topology.myself.id).all(|node| node.is_keyfleet() || !node.is_up());
        if marks != topology.in_transit {
            _ = cluster.handle_command(now, Command::Move(MoveStep::MarkInTransit(marks.clone())));
        }
        if (marks != self.told || now >= self.repeat_at) && !cluster.writes_paused() {
            let log = &mut engine.data.effects.replicas;
            if log.is_enabled && replicas_understand {
                let edges: Vec<_> = super::edges(&marks).collect();
                let words = ["CLUSTER", "IMPORTSLOTS", "MARK"].into_iter().chain(edges.iter().map(String::as_str));
                log.push_control(&words.map(str::as_bytes).collect::<Vec<_>>());
            }
            (self.told, self.repeat_at) = (marks, now + REPEAT_MS);
        }
    }
}
