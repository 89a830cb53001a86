//! Sending the keys of a move's slots, and then their changes.
//!
//! The slots are copied a few at a time. So the only changes that wait are those of the slots being copied:
//! earlier slots' changes go out at once, and later slots' are in their snapshot.

use keyfleet_cluster::{Slot, SlotSet};
use keyfleet_engine::data::effects::Effect;
use keyfleet_resp::PieceBuffer;
use keyfleet_store::Keyspace;
use keyfleet_store::snapshot::Snapshot;

use super::sender::{HeldEffects, Sender};
use crate::persistence::BATCH_BYTES;

/// A step takes slots until it has this many keys.
const KEYS_PER_STEP: usize = 16 * 1024;

pub struct Copier {
    uncopied: SlotSet,
    copying: SlotSet,
    /// That of the latest step. It holds memory until the sender has sent all of it.
    snapshot: Option<Snapshot>,
    /// This turn's changes to the slots that are being copied, and those of earlier turns.
    early_effects: PieceBuffer,
    waiting_effects: Vec<HeldEffects>,
    /// This turn's changes to the slots that have been copied.
    effects: PieceBuffer,
    /// The size of all changes that have gone to the sender.
    pub forwarded_bytes: usize,
}

impl Copier {
    pub fn new(slots: SlotSet) -> Self {
        Self {
            uncopied: slots,
            copying: SlotSet::default(),
            snapshot: None,
            early_effects: PieceBuffer::default(),
            waiting_effects: Vec::new(),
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

    /// `words` are those of `effect`, or of an equal command.
    pub fn add_effect(&mut self, slot: Slot, words: &[&[u8]], effect: &Effect) {
        if self.copying.contains(slot) {
            self.early_effects.push_request(words, effect);
        } else if !self.uncopied.contains(slot) {
            self.effects.push_request(words, effect);
        }
    }

    /// Call it once the turn's effects have been added.
    pub fn forward_effects(&mut self, sender: &Sender) {
        if !self.early_effects.is_empty() {
            self.waiting_effects.push(sender.hold(std::mem::take(&mut self.early_effects)));
        }
        if !self.effects.is_empty() {
            self.forwarded_bytes += self.effects.len();
            sender.send_effects(sender.hold(std::mem::take(&mut self.effects)));
        }
    }

    /// Every effect so far must have been forwarded.
    pub fn advance(&mut self, keyspace: &mut Keyspace, sender: &Sender) {
        if self.copying.is_empty() && self.snapshot_bytes() == 0 {
            self.start_step(keyspace);
        }
        let Some(snapshot) = &mut self.snapshot else { return };
        if let Some(batch) = snapshot.next_batch(keyspace, BATCH_BYTES) {
            sender.send_records(batch);
        }
        if snapshot.is_walked() {
            self.copying = SlotSet::default();
            std::mem::take(&mut self.waiting_effects).into_iter().for_each(|effects| sender.send_effects(effects));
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
