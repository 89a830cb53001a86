//! A hash table that grows and shrinks one bucket at a time (linear hashing), so no request ever
//! pays for a whole resize and there are never two tables.
//!
//! The low bits of a hash choose the bucket. Splitting a bucket brings one more bit into use for
//! it alone. A scan counts through the hashes with their bits reversed: in that order each bucket
//! is one unbroken range, and a split or merge only moves the borders between ranges. So an item
//! that is present for a whole scan is visited at least once.

mod bucket;
mod buckets;
mod patch;
mod storage;

use std::fmt;
use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::OnceLock;

use foldhash::SharedSeed;

use bucket::Bucket;
use buckets::Buckets;
pub use storage::{Owned, Shared, Storage};

use crate::prefetch::prefetch;
use crate::relocation::Judge;

/// Items for each two buckets above which the table grows: about 14 bytes an item with overflow.
const GROW_LOAD: usize = 11;
/// Items for each two buckets below which it shrinks.
const SHRINK_LOAD: usize = 6;
/// A random pick is uniform among chains up to this long, which is nearly all of them.
const FAIR_CHAIN_LEN: usize = 16;

/// An item that carries its own key. It should be the size of a pointer.
pub trait Keyed {
    fn key(&self) -> &[u8];

    /// Starts loading the key into the cache.
    fn prefetch(&self) {}

    /// The heap bytes that cloning the item copies. Only a [`Shared`] table asks.
    fn copied_bytes(&self) -> usize {
        0
    }

    /// The heap bytes behind the item. Only a [`Shared`] table asks.
    fn heap_bytes(&self) -> usize {
        0
    }
}

static HASH_SEED: OnceLock<SharedSeed> = OnceLock::new();

/// Fixes the order in which tables are walked, so that a simulation can replay a run. Call it before any key is hashed.
pub fn seed_hashes(seed: u64) {
    HASH_SEED.get_or_init(|| SharedSeed::from_u64(seed));
}

/// The hash of a key, seeded at random for each process so that clients cannot aim at a bucket.
#[inline]
pub fn hash_key(key: &[u8]) -> u64 {
    let seed = HASH_SEED.get_or_init(|| SharedSeed::from_u64(RandomState::new().hash_one(0)));
    let mut hasher = foldhash::quality::FoldHasher::with_seed(0, seed);
    hasher.write(key);
    hasher.finish()
}

#[inline]
fn tag_of(hash: u64) -> u8 {
    (hash >> 56) as u8
}

pub struct Table<T, S: Storage<T> = Owned> {
    buckets: Buckets<T, S>,
    len: usize,
}

impl<T: Clone, S: Storage<T, Segment: Clone, Patches: Clone>> Clone for Table<T, S> {
    fn clone(&self) -> Self {
        Self { buckets: self.buckets.clone(), len: self.len }
    }
}

impl<T, S: Storage<T>> Default for Table<T, S> {
    fn default() -> Self {
        Self { buckets: Buckets::new(), len: 0 }
    }
}

impl<T: fmt::Debug, S: Storage<T>> fmt::Debug for Table<T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl<T> Table<T> {
    pub const fn new() -> Self {
        Self { buckets: Buckets::new(), len: 0 }
    }
}

impl<T, S: Storage<T>> Table<T, S> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn bucket_count(&self) -> usize {
        self.buckets.len()
    }

    /// The memory of the bucket array, without the items or overflow buckets.
    pub fn overhead_bytes(&self) -> usize {
        self.buckets.len() * size_of::<Bucket<T>>()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.buckets.iter().flat_map(|bucket| bucket.items())
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        loop {
            let bucket = self.buckets.get(rng.usize(..self.buckets.len()));
            let chain_len = bucket.len();
            let position = rng.usize(..chain_len.max(FAIR_CHAIN_LEN.min(self.len)));
            if position < chain_len {
                return bucket.items().nth(position);
            }
        }
    }

    /// The bucket for a hash, and the mask of the hash bits that all its items share.
    #[inline]
    fn place(&self, hash: u64) -> Option<(usize, usize)> {
        let last = self.buckets.len().checked_sub(1)?;
        let mask = usize::MAX.checked_shr(last.leading_zeros()).unwrap_or(0);
        let top_bit = mask ^ (mask >> 1);
        let is_split = (hash as usize & mask) | top_bit <= last;
        let mask = mask >> u32::from(!is_split);
        Some((hash as usize & mask, mask))
    }

    /// The bucket at a scan cursor, and the cursor after it.
    fn step(&self, cursor: u64) -> Option<(usize, u64)> {
        let (index, mask) = self.place(cursor)?;
        let next = (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits();
        Some((index, next))
    }

    /// Starts loading the bucket for a key, and returns the key's hash.
    #[inline]
    pub(crate) fn prefetch_key(&self, key: &[u8]) -> u64 {
        let hash = hash_key(key);
        self.prefetch_bucket(hash);
        hash
    }

    /// Starts loading the bucket for a hash into the cache.
    #[inline(always)]
    pub fn prefetch_bucket(&self, hash: u64) {
        if let Some((index, _)) = self.place(hash) {
            prefetch(self.buckets.base(index));
        }
    }
}

impl<T: Clone + Keyed> Table<T, Shared> {
    /// The heap bytes that `clone` copies.
    pub(crate) fn copied_bytes(&self) -> usize {
        self.buckets.copied_bytes()
    }

    /// The memory of the buckets, with an estimate for those that others overflow into.
    pub(crate) fn memory_usage(&self) -> usize {
        const OVERFLOW_BYTES_PER_ITEM: usize = 4;
        self.overhead_bytes() + self.len * OVERFLOW_BYTES_PER_ITEM + self.redundant_bytes()
    }

    /// False for a table so small that a clone copies all of it.
    #[inline]
    pub(crate) fn can_have_patches(&self) -> bool {
        self.buckets.can_have_patches()
    }

    /// About the bytes that merging all patches would free.
    pub fn redundant_bytes(&self) -> usize {
        self.buckets.redundant_bytes()
    }

    /// Merges the patches of segments that no clone holds any more, as far as the budget goes.
    pub fn compact(&mut self, budget_bytes: &mut usize) {
        self.buckets.compact(budget_bytes);
    }
}

impl<T: Keyed, S: Storage<T>> Table<T, S> {
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.get_hashed(hash_key(key), key)
    }

    /// The items of one bucket, which may be none. Each item is as likely as any other to be among
    /// them, and they cost little more than one does, since they are loaded together.
    pub fn random_few(&self, rng: &mut fastrand::Rng) -> impl Iterator<Item = &T> + use<'_, T, S> {
        let bucket = (!self.is_empty()).then(|| self.buckets.get(rng.usize(..self.buckets.len())));
        if let Some(bucket) = &bucket {
            bucket.base.items().for_each(Keyed::prefetch);
        }
        bucket.into_iter().flat_map(|bucket| bucket.items())
    }

    /// The caller must leave the item's key as it is.
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        self.get_mut_hashed(hash_key(key), key)
    }

    /// Returns the item that had the same key.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let hash = hash_key(item.key());
        if let Some(old) = self.get_mut_hashed(hash, item.key()) {
            return Some(std::mem::replace(old, item));
        }
        self.insert_absent(hash, item);
        None
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.remove_hashed(hash_key(key), key)
    }

    #[inline]
    pub fn get_hashed(&self, hash: u64, key: &[u8]) -> Option<&T> {
        let (index, _) = self.place(hash)?;
        Some(self.buckets.get(index).find(tag_of(hash), key)?.1)
    }

    #[inline]
    pub fn get_mut_hashed(&mut self, hash: u64, key: &[u8]) -> Option<&mut T> {
        let (bucket, position) = self.locate_mut(hash, key)?;
        Some(bucket.at_mut(position).1)
    }

    /// Adds an item whose key the caller knows to be absent.
    #[inline]
    pub fn insert_absent(&mut self, hash: u64, item: T) {
        self.len += 1;
        if self.len * 2 > self.buckets.len() * GROW_LOAD {
            self.split();
        }
        let (index, _) = self.place(hash).expect("the table has a bucket");
        self.buckets.edit(index, |_| false).push(tag_of(hash), item);
    }

    /// Grows ahead of need, which is cheaper than moving each item again and again as they come.
    pub fn reserve(&mut self, items: usize) {
        while !self.is_empty() && items * 2 > self.buckets.len() * GROW_LOAD {
            self.split();
        }
    }

    /// Gives up the room that was reserved in vain.
    pub fn trim(&mut self) {
        while self.is_sparse() {
            self.merge();
        }
    }

    fn is_sparse(&self) -> bool {
        self.buckets.len() > 1 && self.len * 2 < self.buckets.len() * SHRINK_LOAD
    }

    pub fn remove_hashed(&mut self, hash: u64, key: &[u8]) -> Option<T> {
        let (bucket, position) = self.locate_mut(hash, key)?;
        let item = bucket.swap_remove(position);
        self.len -= 1;
        if self.is_empty() {
            self.buckets = Buckets::new();
        } else if self.is_sparse() {
            self.merge();
        }
        Some(item)
    }

    /// Visits the few items at `cursor` and returns the next cursor. A scan starts and ends at 0.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a T)) -> u64 {
        let Some((index, next)) = self.step(cursor) else {
            return 0;
        };
        let bucket = self.buckets.get(index);
        bucket.base.items().for_each(T::prefetch);
        bucket.items().for_each(visit);
        next
    }

    /// Like [`Self::scan`]. The caller must leave the keys as they are.
    pub fn scan_mut(&mut self, cursor: u64, mut visit: impl FnMut(&mut T)) -> u64 {
        let Some((index, next)) = self.step(cursor) else {
            return 0;
        };
        self.prefetch_bucket(next);
        let bucket = self.buckets.edit(index, |_| true);
        bucket.items().for_each(T::prefetch);
        (0..bucket.len()).for_each(|position| visit(bucket.at_mut(position).1));
        next
    }

    /// Like [`Self::scan_mut`], and it also moves the overflow buckets that `judge` picks.
    pub(crate) fn relocate(&mut self, cursor: u64, judge: Judge<'_>, mut visit: impl FnMut(&mut T, Judge<'_>)) -> u64 {
        if let Some((index, _)) = self.step(cursor) {
            self.buckets.edit(index, |_| true).relocate(judge);
        }
        self.scan_mut(cursor, |item| visit(item, judge))
    }

    /// Starts loading the item that probably has this hash. Best after [`Self::prefetch_bucket`].
    /// Returns false if it has only asked for an overflow bucket.
    #[inline(always)]
    pub fn prefetch_item(&self, hash: u64) -> bool {
        let Some((index, _)) = self.place(hash) else { return true };
        let bucket = self.buckets.base(index);
        match bucket.own_item_with(tag_of(hash)) {
            Some(item) => item.prefetch(),
            None => return bucket.next().inspect(|next| prefetch(*next)).is_none(),
        }
        true
    }

    #[inline]
    pub fn prefetch_overflowed_item(&self, hash: u64) {
        if let Some((index, _)) = self.place(hash)
            && let Some((_, item)) = self.buckets.base(index).find(tag_of(hash), |_| true)
        {
            item.prefetch();
        }
    }

    #[inline]
    fn locate_mut(&mut self, hash: u64, key: &[u8]) -> Option<(&mut Bucket<T>, usize)> {
        let (index, _) = self.place(hash)?;
        // The search comes first, so that no patch is made for a key that is missing.
        let (position, _) = self.buckets.get(index).find(tag_of(hash), key)?;
        let is_plain = self.buckets.is_plain(index);
        let has_key = |item: &T| item.key() == key;
        let bucket = self.buckets.edit(index, has_key);
        let position = if is_plain { position } else { bucket.find(tag_of(hash), has_key)?.0 };
        Some((bucket, position))
    }

    fn split(&mut self) {
        let new_index = self.buckets.len();
        let mut new = Bucket::default();
        if let Some(bit) = new_index.checked_ilog2() {
            let moves = |item: &T| hash_key(item.key()) >> bit & 1 == 1;
            let source = self.buckets.edit(new_index - (1 << bit), moves);
            let mut old = std::mem::take(source);
            old.items().for_each(T::prefetch);
            while let Some((tag, item)) = old.pop() {
                if moves(&item) { &mut new } else { &mut *source }.push(tag, item);
            }
        }
        self.buckets.push(new);
    }

    fn merge(&mut self) {
        let mut last = self.buckets.pop().expect("the table has two buckets");
        let index = self.buckets.len();
        let target = self.buckets.edit(index - (1 << index.ilog2()), |_| false);
        while let Some((tag, item)) = last.pop() {
            target.push(tag, item);
        }
    }
}
