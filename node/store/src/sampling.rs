//! Random keys, for eviction and RANDOMKEY. Each key is as likely as any other, and none is of a withheld slot.
//!
//! A table is sampled a bucket at a time, so a slot weighs as much as it has buckets. Keys with an expiry
//! time are sampled a group at a time, so for them it weighs as much as it has groups that can hold one.

use crate::Entry;
use crate::database::Database;
use crate::shard::Shard;
use crate::slot_weights::SlotWeights;

/// No table has more entries for each bucket than this, on average.
const MAX_LOAD: usize = 6;

#[derive(Default)]
pub(crate) struct Weights {
    all: SlotWeights,
    volatile: SlotWeights,
}

impl Database {
    /// Must follow a change to a slot's buckets, to its count of keys that expire, or to whether it is withheld.
    pub(crate) fn reweigh(&mut self, slot: usize) {
        let shard = &self.shards[slot];
        let is_offered = !shard.is_withheld && !shard.table.is_empty();
        let buckets = shard.table.bucket_count();
        let groups = shard.deadlines.group_count().min(shard.volatile_keys);
        self.weights.all.set(slot, if is_offered { buckets } else { 0 });
        self.weights.volatile.set(slot, if is_offered { groups } else { 0 });
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&Entry> {
        loop {
            let table = &self.shards[self.weights.all.pick(rng)?].table;
            // This makes up for a table that has few entries for its buckets.
            if self.shards.len() == 1 || rng.usize(..table.bucket_count() * MAX_LOAD) < table.len() {
                return table.random(rng);
            }
        }
    }

    /// Visits entries chosen at random: `count` or a few more, unless there are none.
    pub fn sample(&self, rng: &mut fastrand::Rng, count: usize, mut visit: impl FnMut(&Entry)) {
        let mut visited = 0;
        while visited < count.min(self.len()) {
            let Some(slot) = self.weights.all.pick(rng) else { return };
            visited += self.shards[slot].table.random_few(rng).map(&mut visit).count();
        }
    }

    /// Like [`Self::sample`], for entries that have an expiry time.
    pub(crate) fn sample_volatile(&mut self, rng: &mut fastrand::Rng, count: usize, mut visit: impl FnMut(&Entry)) {
        let mut visited = 0;
        while visited < count.min(self.volatile_len()) {
            let Some(slot) = self.weights.volatile.pick(rng) else { return };
            let Shard { table, deadlines, .. } = &mut self.shards[slot];
            deadlines.fit(table);
            let start = rng.usize(..deadlines.group_count());
            let group = deadlines.next_due(start, i64::MAX).or_else(|| deadlines.next_due(0, i64::MAX));
            deadlines.visit(table, group.expect("the slot has a key with a time"), |entry, _| {
                visited += 1;
                visit(entry);
            });
        }
    }
}
