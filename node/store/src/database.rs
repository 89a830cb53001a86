//! One numbered database, as seen by readers. Changes go through [`crate::Keyspace`].

use crate::Entry;
use crate::field_deadlines::FieldSearch;
use crate::prefetch::prefetch;
use crate::sampling::Weights;
use crate::shard::Shard;
use crate::snapshot::Walks;
use crate::table::hash_key;

pub const SLOT_COUNT: usize = 1 << SLOT_BITS;
const SLOT_BITS: u32 = 14;

/// Gives a key's cluster slot, below [`SLOT_COUNT`].
pub type SlotFunction = fn(&[u8]) -> u16;

/// A key, with the work of finding its place already done.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: u64,
    pub(crate) slot: u16,
}

/// Where a key would be, which is all that prefetching needs.
#[derive(Clone, Copy)]
pub struct Place {
    hash: u64,
    slot: u16,
}

impl<'a> Key<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], slot_of: Option<SlotFunction>) -> Self {
        Self { bytes, hash: hash_key(bytes), slot: slot_of.map_or(0, |slot_of| slot_of(bytes)) }
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn place(&self) -> Place {
        Place { hash: self.hash, slot: self.slot }
    }

    /// 0 outside a cluster.
    pub fn slot(&self) -> u16 {
        self.slot
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub keys: usize,
    pub volatile_keys: usize,
    expiry_sum_ms: i128,
}

impl Counts {
    #[inline]
    pub fn change_expiry(&mut self, old: Option<i64>, new: Option<i64>) {
        if old != new {
            self.volatile_keys = self.volatile_keys + usize::from(new.is_some()) - usize::from(old.is_some());
            self.expiry_sum_ms += i128::from(new.unwrap_or(0)) - i128::from(old.unwrap_or(0));
        }
    }
}

pub struct Database {
    pub(crate) shards: Vec<Shard>,
    pub(crate) counts: Counts,
    pub(crate) walks: Walks,
    pub(crate) weights: Weights,
    /// The shard and group at which the search for expired keys goes on.
    sweep_position: (usize, usize),
    pub(crate) field_search: FieldSearch,
}

impl Database {
    pub(crate) fn new(shard_count: usize) -> Self {
        Self {
            shards: std::iter::repeat_with(Shard::default).take(shard_count).collect(),
            weights: Weights::default(),
            counts: Counts::default(),
            walks: Walks::default(),
            sweep_position: (0, 0),
            field_search: FieldSearch::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.counts.keys
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of keys that have an expiry time.
    pub fn volatile_len(&self) -> usize {
        self.counts.volatile_keys
    }

    pub fn mean_expiry_ms(&self) -> Option<i64> {
        Some(self.counts.expiry_sum_ms.checked_div(self.counts.volatile_keys as i128)? as i64)
    }

    pub fn overhead_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.table.overhead_bytes()).sum()
    }

    /// The entry, even when its time has passed.
    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.shards[usize::from(key.slot)].table.get_hashed(key.hash, key.bytes)
    }

    /// In a cluster there are too many tables for them to stay in the cache.
    #[inline]
    pub fn prefetch_table(&self, place: Place) {
        prefetch(&self.shards[usize::from(place.slot)].table);
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, place: Place) {
        self.shards[usize::from(place.slot)].table.prefetch_bucket(place.hash);
    }

    /// Returns false if it has only asked for an overflow bucket.
    #[inline(always)]
    pub fn prefetch_entry(&self, place: Place) -> bool {
        self.shards[usize::from(place.slot)].table.prefetch_item(place.hash)
    }

    #[inline]
    pub fn prefetch_overflowed_entry(&self, place: Place) {
        self.shards[usize::from(place.slot)].table.prefetch_overflowed_item(place.hash);
    }

    /// Every entry, those of withheld slots too.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.shards.iter().flat_map(|shard| shard.table.iter())
    }

    /// The entries that clients may be shown.
    pub fn listed(&self) -> impl Iterator<Item = &Entry> {
        self.shards.iter().filter(|shard| !shard.is_withheld).flat_map(|shard| shard.table.iter())
    }

    #[inline]
    pub fn is_withheld(&self, slot: u16) -> bool {
        self.shards[usize::from(slot)].is_withheld
    }

    pub fn slot_len(&self, slot: u16) -> usize {
        self.shards.get(usize::from(slot)).map_or(0, |shard| shard.table.len())
    }

    pub fn slot_entries(&self, slot: u16) -> impl Iterator<Item = &Entry> {
        self.shards.get(usize::from(slot)).into_iter().flat_map(|shard| shard.table.iter())
    }

    /// One step of SCAN, over the listed entries. In a cluster the cursor's low bits are the slot.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Entry)) -> u64 {
        if let [only] = &self.shards[..] {
            return only.table.scan(cursor, visit);
        }
        let is_listed = |shard: &Shard| !shard.table.is_empty() && !shard.is_withheld;
        let occupied_from = |start: usize| (start..SLOT_COUNT).find(|&slot| is_listed(&self.shards[slot]));
        let asked = cursor as usize % SLOT_COUNT;
        let Some(slot) = occupied_from(asked) else {
            return 0;
        };
        let inner = if slot == asked { cursor >> SLOT_BITS } else { 0 };
        match self.shards[slot].table.scan(inner, visit) {
            0 => occupied_from(slot + 1).unwrap_or(0) as u64,
            next => next << SLOT_BITS | slot as u64,
        }
    }

    /// Visits the keys of the next due group whose time is before `now_ms`. Returns false at the
    /// end of a round over the database; the next call starts a new one.
    pub(crate) fn sweep(&mut self, now_ms: i64, mut expired: impl FnMut(&Entry)) -> bool {
        let (first_shard, mut start) = std::mem::take(&mut self.sweep_position);
        if self.volatile_len() == 0 {
            return false;
        }
        for (index, Shard { table, deadlines, is_withheld, .. }) in self.shards.iter_mut().enumerate().skip(first_shard)
        {
            if deadlines.group_count() > 0 {
                deadlines.fit(table);
            }
            if let Some(group) = deadlines.next_due(std::mem::take(&mut start), now_ms).filter(|_| !*is_withheld) {
                deadlines.visit(table, group, |entry, at_ms| {
                    if at_ms < now_ms {
                        expired(entry);
                    }
                });
                self.sweep_position = (index, group + 1);
                return true;
            }
        }
        false
    }
}
