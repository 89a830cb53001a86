//! Deletes the keys of slots that another shard owns, a few thousand in each turn.

use keyfleet_cluster::{Slot, SlotSet};
use keyfleet_engine::Engine;
use keyfleet_engine::data::Targets;

const KEYS_PER_TURN: usize = 4096;
const KEYS_PER_COMMAND: usize = 512;

#[derive(Default)]
pub struct Cleaner {
    /// The slots whose keys are still to be deleted.
    pub doomed: SlotSet,
}

impl Cleaner {
    pub fn doom(&mut self, slots: &SlotSet) {
        self.doomed = self.doomed.union(slots);
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        !self.doomed.is_empty() && engine.pauses.scope().is_none() && !engine.conditions.is_loading
    }

    pub fn work(&mut self, engine: &mut Engine) {
        let mut budget = KEYS_PER_TURN;
        let is_emptied = |slot: &Slot| {
            budget -= delete_keys(engine, *slot, budget);
            budget > 0
        };
        let last_emptied = self.doomed.iter().take_while(is_emptied).last();
        if let Some(last) = last_emptied {
            self.doomed = self.doomed.difference(&SlotSet::range(0..=last));
        }
    }

    /// Does at once what is owed for `slots`, which are about to be used again.
    pub fn hurry(&mut self, engine: &mut Engine, slots: &SlotSet) {
        for slot in self.doomed.intersection(slots).iter() {
            delete_keys(engine, slot, usize::MAX);
        }
        self.doomed = self.doomed.difference(slots);
    }
}

/// Deletes at most `most` keys of a slot, and returns how many it deleted.
fn delete_keys(engine: &mut Engine, slot: Slot, most: usize) -> usize {
    let data = &mut engine.data;
    let entries = data.keyspace.database(0).slot_entries(slot);
    let keys: Vec<_> = entries.take(most).map(|entry| entry.key().to_vec()).collect();
    if keys.is_empty() {
        return 0;
    }
    for batch in keys.chunks(KEYS_PER_COMMAND) {
        let effect: Vec<_> = [&b"UNLINK"[..]].into_iter().chain(batch.iter().map(Vec::as_slice)).collect();
        data.effects.push(Targets::all(), 0, &effect);
    }
    for key in &keys {
        let removed = data.keyspace.remove(0, data.keyspace.key(key));
        data.discard(removed.and_then(|entry| entry.into_object()));
    }
    data.changes += keys.len() as u64;
    engine.finish_changes();
    keys.len()
}
