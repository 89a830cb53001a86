//! Deletes the keys of slots that another shard owns, a few thousand in each turn.

use keyfleet_cluster::{Slot, SlotSet};
use keyfleet_engine::Engine;
use keyfleet_engine::data::Targets;

const KEYS_PER_TURN: usize = 4096;
const KEYS_PER_COMMAND: usize = 512;

#[derive(Default)]
pub struct Janitor {
    pub doomed: SlotSet,
}

impl Janitor {
    pub fn doom(&mut self, slots: &SlotSet) {
        self.doomed = self.doomed.union(slots);
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        !self.doomed.is_empty() && engine.pauses.scope().is_none() && !engine.conditions.is_loading
    }

    pub fn work(&mut self, engine: &mut Engine) {
        let (mut budget, mut last) = (KEYS_PER_TURN, 0);
        for slot in self.doomed.iter() {
            (budget, last) = (budget.saturating_sub(empty_slot(engine, slot)), slot);
            if budget == 0 {
                break;
            }
        }
        self.doomed = self.doomed.difference(&SlotSet::range(0..=last));
    }

    /// Does at once what is owed for `slots`, which are about to be used again.
    pub fn hurry(&mut self, engine: &mut Engine, slots: &SlotSet) {
        self.doomed.intersection(slots).iter().for_each(|slot| _ = empty_slot(engine, slot));
        self.doomed = self.doomed.difference(slots);
    }
}

/// Returns how many keys the slot had.
fn empty_slot(engine: &mut Engine, slot: Slot) -> usize {
    let data = &mut engine.data;
    let keys: Vec<_> = data.keyspace.database(0).slot_entries(slot).map(|entry| entry.key()).collect();
    let count = keys.len();
    if count > 0 {
        for batch in keys.chunks(KEYS_PER_COMMAND) {
            data.effects.push(Targets::all(), 0, &[&[&b"UNLINK"[..]], batch].concat());
        }
        data.keyspace.flush_slot(0, slot);
        data.changes += count as u64;
        engine.finish_changes();
    }
    count
}
