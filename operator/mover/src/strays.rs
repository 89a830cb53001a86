//! Keys that are in a shard's file, in slots that the manifest gives to another file.
//!
//! A shard that is receiving a slot, or has just given one away, holds copies of its keys. They may be partial or
//! stale, so they are never restored. But a manifest with the wrong slots looks the same, and its strays are the only
//! copies. So strays are passed over only when something shows that they are copies.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::target::Target;

/// How much of a slot's key names is kept to be looked for. The first name is kept whatever its length.
const MAX_SAMPLE_BYTES_PER_SLOT: usize = 512;
/// What a name costs beyond its bytes.
const NAME_OVERHEAD_BYTES: usize = 32;

#[derive(Default)]
struct SlotStrays {
    count: u64,
    sample: Vec<Vec<u8>>,
    sample_bytes: usize,
}

#[derive(Default)]
pub struct Strays {
    by_slot: BTreeMap<u32, SlotStrays>,
}

impl Strays {
    pub fn add(&mut self, slot: u32, key: &[u8]) {
        let strays = self.by_slot.entry(slot).or_default();
        strays.count += 1;
        if strays.sample_bytes < MAX_SAMPLE_BYTES_PER_SLOT {
            strays.sample_bytes += key.len() + NAME_OVERHEAD_BYTES;
            strays.sample.push(key.to_vec());
        }
    }

    pub fn count(&self) -> u64 {
        self.by_slot.values().map(|strays| strays.count).sum()
    }

    /// Those that nothing shows to be copies. A slot was being copied if one of its strays is in the owner's file too,
    /// and so in the target once every file is loaded.
    pub fn count_unexplained(&self, target: &mut Target) -> Result<u64> {
        let mut unexplained = 0;
        for (&slot, strays) in &self.by_slot {
            let mut request = vec![&b"EXISTS"[..]];
            request.extend(strays.sample.iter().map(Vec::as_slice));
            if target.link(slot)?.call(&request)?.frame().integer().unwrap_or(0) == 0 {
                unexplained += strays.count;
            }
        }
        Ok(unexplained)
    }
}
