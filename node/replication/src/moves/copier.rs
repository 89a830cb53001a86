//! Sending the keys of a move's slots, and then their changes.
//!
//! A change can go out as soon as the target has the keys that it names. The snapshot gives those up before
//! the cursor comes to them, so a change need not wait for the rest, and the buffer drains as fast as the
//! target reads. The slots are copied a few at a time, since later slots' changes need not be sent at all.

use keyfleet_cluster::{Slot, SlotSet};
use keyfleet_resp::PieceBuffer;
use keyfleet_store::Keyspace;
use keyfleet_store::buffer_limit::BATCH_BYTES;
use keyfleet_store::snapshot::Snapshot;

use super::{Change, Sender};

/// A step takes slots until it has this many keys.
const KEYS_PER_STEP: usize = 16 * 1024;

pub struct Copier {
    uncopied: SlotSet,
    copying: SlotSet,
    /// That of the latest step. It holds memory until the sender has sent all of it.
    snapshot: Option<Snapshot>,
    /// This turn's changes.
    effects: PieceBuffer,
    /// A change has read keys that it does not name. It and all after it wait until the step has ended.
    holds_effects: bool,
    /// The size of all changes that have gone to the sender.
    pub forwarded_bytes: usize,
}

impl Copier {
    pub fn new(slots: SlotSet) -> Self {
        Self {
            uncopied: slots,
            copying: SlotSet::default(),
            snapshot: None,
            holds_effects: false,
            effects: PieceBuffer::default(),
            forwarded_bytes: 0,
        }
    }

    /// Whether every key has gone to the sender.
    pub fn is_done(&self) -> bool {
        self.uncopied.is_empty() && self.copying.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.snapshot.as_ref().is_some_and(Snapshot::has_work)
    }

    pub fn snapshot_bytes(&self) -> usize {
        self.snapshot.as_ref().map_or(0, Snapshot::held_bytes)
    }

    pub fn add_change(&mut self, keyspace: &mut Keyspace, change: &Change<'_>) {
        if self.uncopied.contains(change.slot) {
            return;
        }
        if self.copying.contains(change.slot) {
            // The keys that it wrote are in the snapshot's next batch already. This adds those that it only read.
            for key in &change.keys {
                keyspace.edit(0, keyspace.key(key));
            }
            if change.reads_unnamed_keys {
                self.holds_effects = true;
            }
        }
        self.effects.push_request(&change.words, &change.large);
    }

    /// Call it once the turn's changes have been added.
    pub fn forward_changes(&mut self, keyspace: &mut Keyspace, sender: &mut dyn Sender) {
        if self.effects.is_empty() {
            return;
        }
        self.send_records(keyspace, sender, 0);
        self.forwarded_bytes += self.effects.len();
        sender.queue_effects(std::mem::take(&mut self.effects));
        if !self.holds_effects {
            sender.release_effects();
        }
    }

    /// Every change so far must have been forwarded.
    pub fn advance(&mut self, keyspace: &mut Keyspace, sender: &mut dyn Sender) {
        if self.copying.is_empty() && self.snapshot_bytes() == 0 {
            self.start_step(keyspace);
        }
        self.send_records(keyspace, sender, BATCH_BYTES);
    }

    fn send_records(&mut self, keyspace: &mut Keyspace, sender: &mut dyn Sender, budget_bytes: usize) {
        let Some(snapshot) = &mut self.snapshot else { return };
        if let Some(batch) = snapshot.next_batch(keyspace, budget_bytes) {
            sender.send_records(batch);
        }
        if snapshot.is_walked() {
            self.copying = SlotSet::default();
            self.holds_effects = false;
            sender.release_effects();
        }
    }

    /// Does nothing while the store has no snapshot to spare.
    fn start_step(&mut self, keyspace: &mut Keyspace) {
        let mut key_count = 0;
        let is_taken = |slot: &Slot| {
            let has_room = key_count < KEYS_PER_STEP;
            key_count += keyspace.database(0).slot_len(*slot);
            has_room
        };
        let Some(last) = self.uncopied.iter().take_while(is_taken).last() else { return };
        let slots = self.uncopied.intersection(&SlotSet::range(0..=last));
        if let Ok(snapshot) = keyspace.start_snapshot(Some(&slots.ranges().collect::<Vec<_>>())) {
            self.snapshot = Some(snapshot);
            self.uncopied = self.uncopied.difference(&slots);
            self.copying = slots;
        }
    }

    pub fn abandon(&mut self, keyspace: &mut Keyspace) {
        if let Some(snapshot) = &mut self.snapshot {
            snapshot.abandon(keyspace);
        }
    }
}
