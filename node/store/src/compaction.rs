//! Frees what large values hold twice, in patches and copied pages, once the snapshot has gone.
//!
//! A value cannot tell when its last clone is dropped, since that happens on another thread. So
//! the keys of such values are listed here, and looked at from time to time. Compacting changes
//! no data, so snapshots are owed nothing.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::{Keyspace, Object, ValueType};

/// Together these keep a step to a few milliseconds.
const KEYS_PER_STEP: usize = 256;
const BYTES_PER_STEP: usize = 16 << 20;

#[derive(Default)]
pub struct Compaction {
    /// Each key with its redundant bytes when it was last seen. A key is sought in every database,
    /// so MOVE and SWAPDB need not report. Only values of several parts get here, which bounds it.
    keys: BTreeMap<Box<[u8]>, usize>,
    redundant_bytes: usize,
    /// The key after which the next step starts.
    cursor: Option<Box<[u8]>>,
}

impl Compaction {
    /// To be called when a value without a table has been changed in place, or any value has got another name.
    #[inline]
    pub fn note(&mut self, key: &[u8], redundant_bytes: usize) {
        if redundant_bytes == 0 {
            return;
        }
        let old = match self.keys.get_mut(key) {
            Some(listed) => std::mem::replace(listed, redundant_bytes),
            None => self.keys.insert(key.into(), redundant_bytes).unwrap_or(0),
        };
        self.redundant_bytes = self.redundant_bytes - old + redundant_bytes;
    }

    /// To be called before a hash, a set or a sorted set is changed. The next step learns what the change left.
    #[inline]
    pub fn note_coming_write(&mut self, key: &[u8], object: &Object) {
        if object.has_shared_table() {
            self.note(key, object.redundant_bytes().max(1));
        }
    }

    /// About how much memory the coming steps will free, once no clone holds the values.
    pub fn redundant_bytes(&self) -> usize {
        self.redundant_bytes
    }

    pub fn step(&mut self, keyspace: &mut Keyspace) {
        let mut budget_bytes = BYTES_PER_STEP;
        for _ in 0..KEYS_PER_STEP.min(self.keys.len()) {
            let Some(key) = self.take_next() else { return };
            let mut left_bytes = 0;
            for db in 0..keyspace.databases().len() {
                let object = keyspace.unsettled(db, keyspace.key(&key)).and_then(|entry| entry.object_mut());
                if let Some(object) = object {
                    object.compact(&mut budget_bytes);
                    left_bytes += object.redundant_bytes();
                }
            }
            self.note(&key, left_bytes);
            self.cursor = Some(key).filter(|_| !self.keys.is_empty());
            if budget_bytes == 0 {
                return;
            }
        }
    }

    /// Takes the keys off the list in turn, so that values which stay shared hold up no others.
    fn take_next(&mut self) -> Option<Box<[u8]>> {
        let start = self.cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let later = self.keys.range::<[u8], _>((start, Bound::Unbounded));
        let (key, _) = later.chain(&self.keys).next()?;
        let (key, bytes) = self.keys.remove_entry(&key.clone())?;
        self.redundant_bytes -= bytes;
        Some(key)
    }
}
