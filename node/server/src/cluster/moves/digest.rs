//! Checking that the target has what the source has.
//!
//! Each end takes a snapshot of the slots at the same place in the move's stream, and a thread digests it
//! while the effects go on. At the switch, with writes stopped, the two compare their counts of keys again.
//!
//! ```text
//! digests = | key count: u64 | sum of the keys' fingerprints: u64 | ... for each slot in order, little-endian
//! counts  = | key count: u64 | ...
//! ```

use std::io;
use std::sync::mpsc;

use keyfleet_cluster::{SLOT_COUNT, SlotSet, key_slot};
use keyfleet_engine::Engine;
use keyfleet_engine::data::BATCH_BYTES;
use keyfleet_platform::Background;
use keyfleet_store::Keyspace;
use keyfleet_store::snapshot::{Batch, Snapshot};
use keyfleet_store::value::Fingerprint;

const DIGEST_BYTES: usize = 16;
const COUNT_BYTES: usize = 8;

pub struct DigestJob {
    snapshot: Snapshot,
    /// Until every entry has been handed over.
    batches: Option<mpsc::Sender<Batch>>,
    outcome: mpsc::Receiver<Vec<u8>>,
    digests: Option<Vec<u8>>,
}

impl DigestJob {
    /// Fails when there is no snapshot or thread to spare.
    pub fn start(engine: &mut Engine, slots: &SlotSet, background: Background) -> io::Result<Self> {
        // The thread has a digest for every slot, and then its result.
        let reservation = engine.memory.reservations.reserve(2 * DIGEST_BYTES * usize::from(SLOT_COUNT));
        let keyspace = &mut engine.data.keyspace;
        let ranges: Vec<_> = slots.ranges().collect();
        let mut snapshot = keyspace.start_snapshot(Some(&ranges)).map_err(io::Error::other)?;
        let (batches, queue) = mpsc::channel();
        let (report, outcome) = mpsc::channel();
        let slots = slots.clone();
        let thread = background.spawn("slot-digest", move |background| {
            _ = report.send(digest(&queue, &slots, background));
            drop(reservation);
        });
        thread.inspect_err(|_| snapshot.abandon(keyspace))?;
        Ok(Self { snapshot, batches: Some(batches), outcome, digests: None })
    }

    pub fn has_work(&self) -> bool {
        self.snapshot.has_work()
    }

    pub fn held_bytes(&self) -> usize {
        self.snapshot.held_bytes()
    }

    /// Call it every turn.
    pub fn advance(&mut self, keyspace: &mut Keyspace) {
        if let (Some(batch), Some(batches)) = (self.snapshot.next_batch(keyspace, BATCH_BYTES), &self.batches) {
            _ = batches.send(batch);
        }
        if self.snapshot.is_walked() {
            self.batches = None;
        }
        if let Ok(digests) = self.outcome.try_recv() {
            self.digests = Some(digests);
        }
    }

    pub fn digests(&self) -> Option<&[u8]> {
        self.digests.as_deref()
    }

    pub fn abandon(mut self, keyspace: &mut Keyspace) {
        self.snapshot.abandon(keyspace);
    }
}

fn digest(batches: &mpsc::Receiver<Batch>, slots: &SlotSet, background: &Background) -> Vec<u8> {
    let mut by_slot = vec![[0_u64; 2]; SLOT_COUNT.into()];
    while let Some(batch) = background.threads.receive(batches) {
        for record in batch.records() {
            let [count, sum] = &mut by_slot[usize::from(key_slot(record.entry.key()))];
            *count += 1;
            *sum = sum.wrapping_add(Fingerprint::of(&record.entry));
        }
        // The snapshot's cursor may be resting until this memory is free.
        drop(batch);
        background.wake();
    }
    slots.iter().flat_map(|slot| by_slot[usize::from(slot)]).flat_map(u64::to_le_bytes).collect()
}

pub fn counts(keyspace: &Keyspace, slots: &SlotSet) -> Vec<u8> {
    slots.iter().flat_map(|slot| (keyspace.database(0).slot_len(slot) as u64).to_le_bytes()).collect()
}

pub fn compare_digests(slots: &SlotSet, source: &[u8], target: &[u8]) -> Result<(), String> {
    compare(slots, source, target, DIGEST_BYTES)
}

pub fn compare_counts(slots: &SlotSet, source: &[u8], target: &[u8]) -> Result<(), String> {
    compare(slots, source, target, COUNT_BYTES)
}

/// The error names the first slot that differs.
fn compare(slots: &SlotSet, source: &[u8], target: &[u8], slot_bytes: usize) -> Result<(), String> {
    if source.len() != target.len() {
        return Err("The source's check is not for these slots".into());
    }
    let pairs = source.chunks(slot_bytes).zip(target.chunks(slot_bytes));
    let Some((slot, (source, target))) = slots.iter().zip(pairs).find(|(_, (source, target))| source != target) else {
        return Ok(());
    };
    let count = |bytes: &[u8]| bytes.first_chunk().map_or(0, |count| u64::from_le_bytes(*count));
    Err(match (count(source), count(target)) {
        (sent, arrived) if sent == arrived => {
            format!("Slot {slot} did not arrive as it is: the digest of its {sent} keys differs")
        }
        (sent, arrived) => {
            format!("Slot {slot} did not arrive as it is: the source has {sent} keys and the target {arrived}")
        }
    })
}
