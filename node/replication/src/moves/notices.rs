//! What a primary tells its replicas about slots in transit. It goes in the replication stream, so
//! that whichever replica leads next has heard exactly what fits the keys that it holds.
//!
//! ```text
//! CLUSTER IMPORTSLOTS MARK slots              keys of these may be mere copies
//! CLUSTER IMPORTSLOTS SEAL slots              the copies of these are whole: claim them if I die
//! CLUSTER IMPORTSLOTS OWNER id epoch slots    sent before a seal ends, and before lost keys are deleted
//! ```

use keyfleet_cluster::{Cluster, Millis, Node, SlotSet};

use super::Host;

/// Marks are repeated for replicas that have synced since.
const REPEAT_MS: Millis = 1000;

#[derive(Default)]
pub struct Notices {
    sealed: SlotSet,
    lost: SlotSet,
    told_marks: SlotSet,
    told_sealed: SlotSet,
    repeat_at: Millis,
    replica_count: usize,
}

impl Notices {
    /// Whether replicas believe that a move is under way.
    pub fn are_open(&self) -> bool {
        !self.told_marks.is_empty()
    }

    /// A replica that has just begun to follow gets the marks at once, since its snapshot has the copies.
    pub fn note_replica_count(&mut self, count: usize) {
        if count > std::mem::replace(&mut self.replica_count, count) {
            self.repeat_at = 0;
        }
    }

    pub fn seal(&mut self, host: &mut dyn Host, now: Millis, slots: &SlotSet, cluster: &Cluster) {
        self.sealed = self.sealed.union(slots);
        self.send(host, now, cluster);
    }

    /// Ends the seal on slots that are neither `moving` nor adopted, before their keys are deleted.
    pub fn unseal(&mut self, moving: &SlotSet, cluster: &Cluster) {
        self.sealed = self.sealed.intersection(&moving.union(&cluster.topology().myself.slots));
    }

    pub fn replicas_would_claim(&self, slots: &SlotSet) -> bool {
        !self.told_sealed.intersection(slots).is_empty()
    }

    pub fn note_lost(&mut self, slots: &SlotSet) {
        self.lost = self.lost.union(slots);
    }

    /// Call it before deleting keys: a replica that has deleted them must never claim their slots.
    pub fn name_owners(&mut self, host: &mut dyn Host, cluster: &Cluster) {
        let lost = std::mem::take(&mut self.lost);
        let owners = cluster.topology().voters().filter(|node| !node.slots.intersection(&lost).is_empty());
        for owner in owners {
            name_owner(host, cluster, owner);
        }
    }

    pub fn send(&mut self, host: &mut dyn Host, now: Millis, cluster: &Cluster) {
        let topology = cluster.topology();
        if !topology.myself.is_primary() {
            *self = Self::default();
        }
        if !topology.myself.is_primary() || cluster.writes_paused() || cluster.is_recovering() {
            return;
        }
        let adopted = self.sealed.intersection(&topology.myself.slots);
        if !adopted.is_empty() && cluster.has_saved_itself() {
            name_owner(host, cluster, &topology.myself);
            self.sealed = self.sealed.difference(&adopted);
        }
        let is_due = now >= self.repeat_at;
        if is_due || self.told_sealed != self.sealed {
            push(host, cluster, &["SEAL"], &self.sealed);
            self.told_sealed = self.sealed.clone();
        }
        if is_due || self.told_marks != topology.in_transit {
            push(host, cluster, &["MARK"], &topology.in_transit);
            self.told_marks = topology.in_transit.clone();
            self.repeat_at = now + REPEAT_MS;
        }
    }
}

fn name_owner(host: &mut dyn Host, cluster: &Cluster, owner: &Node) {
    push(host, cluster, &["OWNER", &owner.id.to_string(), &owner.config_epoch.to_string()], &owner.claimed_slots());
}

fn push(host: &mut dyn Host, cluster: &Cluster, notice: &[&str], slots: &SlotSet) {
    let topology = cluster.topology();
    // Other servers have no such command.
    if topology.replicas_of(topology.myself.id).all(|node| node.is_keyfleet() || !node.is_up()) {
        let edges: Vec<_> = super::edges(slots).collect();
        let words = ["CLUSTER", "IMPORTSLOTS"].iter().chain(notice).copied().chain(edges.iter().map(String::as_str));
        let now_ms = host.state().now_ms;
        host.log().push_control(&words.collect::<Vec<_>>(), now_ms);
    }
}
