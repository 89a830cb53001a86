//! What people and the spec ask of nodes while faults strike. Only a forced failover may lose anything.

use std::time::Duration;

use keyfleet_planner::model::{Group, Place};

use super::Story;
use crate::deployment::{Kind, MASTER_NAME, Shape, Storage};
use crate::history::Fault;

impl Story {
    pub(super) fn any_chore(&self, shard: Group) {
        let primary = self.primary_of(shard);
        let member = self.replicas_of(shard).pop().filter(|_| self.stage.one_in(2)).unwrap_or(primary);
        match self.stage.below(10) {
            0..=2 => self.start_snapshot(member),
            3 => _ = self.tell(primary, "CLIENT KILL TYPE replica"),
            4 => self.slow_snapshots(member),
            5 | 6 => self.hand_over(shard),
            7 => self.force_failover(shard),
            _ => self.edit_spec(),
        }
    }

    /// Without storage it saves no RDB file, from which a restart would bring back data of long ago.
    pub(super) fn start_snapshot(&self, place: Place) {
        let is_save = self.stage.settings.storage != Storage::None && self.stage.one_in(4);
        self.tell(place, if is_save { "BGSAVE" } else { "BGREWRITEAOF" });
    }

    /// Stands in for a large data set, until the node restarts.
    pub(super) fn slow_snapshots(&self, place: Place) {
        let micros_per_key = self.stage.duration(10, 300).as_micros();
        self.tell(place, &format!("CONFIG SET rdb-key-save-delay {micros_per_key}"));
    }

    fn hand_over(&self, shard: Group) {
        self.count("chores: handover");
        self.hurry(Duration::from_millis(60));
        self.pause(5, 30);
        match (self.stage.settings.kind, self.replicas_of(shard).pop()) {
            (Kind::Cluster, Some(replica)) => _ = self.tell(replica, "CLUSTER FAILOVER"),
            (Kind::Sentinel, Some(_)) => _ = self.tell(self.primary_of(shard), "FAILOVER TIMEOUT 1000"),
            (_, None) => {}
        }
    }

    /// Only while all is well. Forcing a replica that is far behind loses what it lacks, which nobody disputes.
    fn force_failover(&self, shard: Group) {
        let Some(replica) = self.replicas_of(shard).pop() else { return };
        if self.stage.history.borrow().has_faults() {
            return;
        }
        self.hurry(Duration::from_millis(60));
        self.pause(5, 30);
        let primary = self.primary_of(shard);
        self.stage.history.borrow_mut().begin_for(primary, Fault::ForcedFailover, Duration::ZERO);
        match self.stage.settings.kind {
            Kind::Cluster => {
                self.tell(replica, self.stage.pick(&["CLUSTER FAILOVER FORCE", "CLUSTER FAILOVER TAKEOVER"]))
            }
            Kind::Sentinel => self.tell(Group::Sentinels.at(0), &format!("SENTINEL FAILOVER {MASTER_NAME}")),
        };
    }

    pub(super) fn edit_spec(&self) {
        let stage = &self.stage;
        let old = stage.shape.get();
        let other = Shape::choose(stage.settings.kind, &mut stage.rng.borrow_mut());
        let (name, new) = match stage.below(3) {
            0 => ("roll", Shape { revision: old.revision + 1, ..old }),
            1 => ("replicas", Shape { replicas: other.replicas, ..old }),
            _ => ("shards or sentinels", Shape { shards: other.shards, sentinels: other.sentinels, ..old }),
        };
        tracing::info!("== the spec becomes {new:?}");
        self.count(&format!("chores: edit of {name}"));
        stage.shape.set(new);
        stage.kubernetes.borrow_mut().change_count += 1;
    }
}
