//! A spare replica moves to a primary that has lost all of its own.

use std::collections::BTreeMap;

use tracing::info;

use crate::{Millis, NodeId, Settings, Topology};

/// After a failover the siblings need a moment to follow the winner, which is no orphan.
const ORPHAN_GRACE_MS: Millis = 5000;

#[derive(Debug, Default)]
pub(crate) struct ReplicaMigration {
    orphaned_since: BTreeMap<NodeId, Millis>,
}

impl ReplicaMigration {
    /// Every replica runs this, and the same view picks the same one: the smallest id among the
    /// replicas of the best provided primaries.
    pub fn advance(&mut self, now: Millis, topology: &mut Topology, settings: &Settings) {
        let Some(my_primary) = topology.myself.primary() else {
            return self.orphaned_since.clear();
        };
        let mut working = BTreeMap::<NodeId, Vec<NodeId>>::new();
        for replica in topology.nodes().filter(|node| node.is_up()) {
            if let Some(primary) = replica.primary() {
                working.entry(primary).or_default().push(replica.id);
            }
        }
        self.orphaned_since = topology
            .voters()
            .filter(|node| node.wants_replicas && node.is_up() && !working.contains_key(&node.id))
            .map(|node| (node.id, self.orphaned_since.get(&node.id).copied().unwrap_or(now)))
            .collect();

        let most = working.values().map(Vec::len).max().unwrap_or(0);
        let spare = working.values().filter(|group| group.len() == most).flatten().min();
        let chosen = spare == Some(&topology.myself.id)
            && most > settings.migration_barrier.max(1)
            && topology.get(my_primary).is_some_and(|primary| primary.is_up());
        let orphan = self.orphaned_since.iter().find(|(_, since)| now > **since + ORPHAN_GRACE_MS);
        if let (true, Some((&orphan, _))) = (chosen, orphan) {
            info!("Migrating to orphaned primary {orphan}");
            topology.follow(orphan);
        }
    }
}
