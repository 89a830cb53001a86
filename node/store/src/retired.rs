//! A database that was flushed while a snapshot still needed it.
//!
//! It is emptied a few entries at a time, each as if it were deleted. So the snapshot gets what it is
//! owed and is charged for just that, and the rest of the memory is free without waiting for the reader.

use crate::snapshot::Lanes;
use crate::{Database, Object};

pub(crate) struct Retired {
    pub database: Database,
    shard: usize,
    cursor: u64,
}

impl Retired {
    pub fn new(database: Database) -> Self {
        Self { database, shard: 0, cursor: 0 }
    }

    /// Removes about `entry_budget` entries, and adds their objects to `removed`. Returns whether none is left.
    pub fn drain(&mut self, lanes: &mut Lanes, mut entry_budget: usize, removed: &mut Vec<Object>) -> bool {
        let Database { shards, walks, .. } = &mut self.database;
        let mut keys = Vec::new();
        while let Some(shard) = shards.get_mut(self.shard) {
            if entry_budget == 0 {
                return false;
            }
            self.cursor = shard.table.scan(self.cursor, |entry| keys.push(entry.key().to_vec()));
            entry_budget = entry_budget.saturating_sub(keys.len());
            for key in keys.drain(..) {
                let mut entry = shard.table.remove(&key).expect("the scan has just seen it");
                lanes.settle(&mut entry, shard.settled_marks, walks);
                removed.extend(entry.into_object());
            }
            if self.cursor == 0 {
                self.shard += 1;
            }
        }
        true
    }
}
