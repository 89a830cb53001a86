//! Deletes the keys of slots that another shard owns, a few thousand in each turn.

use keyfleet_cluster::{Slot, SlotSet};

use super::Host;

const KEYS_PER_TURN: usize = 4096;

#[derive(Default)]
pub struct Cleaner {
    /// The slots whose keys are still to be deleted.
    pub doomed: SlotSet,
}

impl Cleaner {
    pub fn doom(&mut self, slots: &SlotSet) {
        self.doomed = self.doomed.union(slots);
    }

    pub fn work(&mut self, host: &mut dyn Host) {
        let mut budget = KEYS_PER_TURN;
        let is_emptied = |slot: &Slot| {
            budget -= host.drop_keys(*slot, budget);
            budget > 0
        };
        let last_emptied = self.doomed.iter().take_while(is_emptied).last();
        if let Some(last) = last_emptied {
            self.doomed = self.doomed.difference(&SlotSet::range(0..=last));
        }
    }

    /// Does at once what is owed for `slots`, which are about to be used again.
    pub fn hurry(&mut self, host: &mut dyn Host, slots: &SlotSet) {
        for slot in self.doomed.intersection(slots).iter() {
            host.drop_keys(slot, usize::MAX);
        }
        self.doomed = self.doomed.difference(slots);
    }
}
