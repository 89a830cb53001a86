//! Checking that the target has what the source has.
//!
//! Each end takes a snapshot of the slots at the same place in the move's stream, and a thread digests it
//! while the effects go on. At the switch, with writes stopped, the two compare their counts of keys again.
//!
//! ```text
//! digests = | key count: u64 | sum of the keys' fingerprints: u64 | ... for each slot in order, little-endian
//! counts  = | key count: u64 | ...
//! ```

use keyfleet_cluster::{SLOT_COUNT, SlotSet, key_slot};
use keyfleet_store::Keyspace;
use keyfleet_store::snapshot::Batch;
use keyfleet_store::value::Fingerprint;

const DIGEST_BYTES: usize = 16;
const COUNT_BYTES: usize = 8;

/// For each slot, its count of keys and the sum of their fingerprints.
pub struct Digests(Vec<[u64; 2]>);

impl Default for Digests {
    fn default() -> Self {
        Self(vec![[0; 2]; SLOT_COUNT.into()])
    }
}

impl Digests {
    /// What it takes, together with its result.
    pub const MAX_BYTES: usize = 2 * DIGEST_BYTES * SLOT_COUNT as usize;

    pub fn add(&mut self, batch: &Batch) {
        for record in batch.records() {
            let [count, sum] = &mut self.0[usize::from(key_slot(record.entry.key()))];
            *count += 1;
            *sum = sum.wrapping_add(Fingerprint::of(&record.entry));
        }
    }

    pub fn encode(&self, slots: &SlotSet) -> Vec<u8> {
        slots.iter().flat_map(|slot| self.0[usize::from(slot)]).flat_map(u64::to_le_bytes).collect()
    }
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
