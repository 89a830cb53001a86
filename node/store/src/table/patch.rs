//! Changes to a bucket that cannot be written, because a clone holds its segment too.
//!
//! ```text
//! base:   | a | b | c | d |      a reader sees a, c, d, B, e
//! hidden:       x
//! added:  | B | e |
//! ```
//!
//! A new item goes into the patch. An item that is to be changed, moved or removed is first
//! *lifted*: it is hidden in the base and cloned into the patch. The others are not copied.
//!
//! Invariant: a base keeps its items, in their order, for as long as it has a patch.

use std::sync::Arc;

use super::Keyed;
use super::bucket::Bucket;
use crate::patches::Patches;
use crate::sharing::{self, Footprint, count_diverged};

/// A patch can hide this many items. A longer chain all but never occurs.
pub(super) const MAX_BASE_LEN: usize = u64::BITS as usize;
/// A bucket, the counts of its `Arc` in another cache line, and a share of the map's nodes.
const PATCH_BYTES: usize = 64 + 64 + 40;

#[derive(Clone)]
pub struct Patch<T> {
    /// A bit for each position in the base.
    hidden: u64,
    added: Arc<Bucket<T>>,
}

impl<T> Patch<T> {
    #[inline]
    fn hides(&self, position: usize) -> bool {
        self.hidden >> position & 1 == 1
    }
}

/// [`BucketPatches`] keeps the count of what patches take.
impl<T> Footprint for Patch<T> {
    const HAS_PARTS: bool = false;

    fn total_bytes(&self) -> usize {
        0
    }

    fn shared_bytes(&self) -> usize {
        0
    }
}

/// A bucket as a reader sees it.
pub(super) struct BucketView<'a, T> {
    pub base: &'a Bucket<T>,
    pub patch: Option<&'a Patch<T>>,
}

impl<'a, T> BucketView<'a, T> {
    #[inline]
    pub fn items(&self) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let patch = self.patch;
        let is_visible = move |position| patch.is_none_or(|patch| !patch.hides(position));
        let kept = self.base.items().enumerate().filter(move |(position, _)| is_visible(*position));
        kept.map(|(_, item)| item).chain(patch.into_iter().flat_map(|patch| patch.added.items()))
    }

    pub fn len(&self) -> usize {
        match self.patch {
            None => self.base.len(),
            Some(patch) => self.base.len() - patch.hidden.count_ones() as usize + patch.added.len(),
        }
    }

    /// The item with this key, and its position in the base or in the patch.
    #[inline]
    pub fn find(&self, tag: u8, key: &[u8]) -> Option<(usize, &'a T)>
    where
        T: Keyed,
    {
        let has_key = |item: &T| item.key() == key;
        let in_base = self.base.find(tag, has_key);
        match self.patch {
            None => in_base,
            Some(patch) => {
                in_base.filter(|(position, _)| !patch.hides(*position)).or_else(|| patch.added.find(tag, has_key))
            }
        }
    }
}

/// The patches of one table, by the indexes of their buckets.
#[derive(Clone)]
pub struct BucketPatches<T> {
    patches: Patches<Patch<T>>,
    /// The memory of the patches themselves, and of the items that they hide.
    redundant_bytes: usize,
}

impl<T: Clone + Keyed> BucketPatches<T> {
    pub(super) const fn new() -> Self {
        Self { patches: Patches::new(), redundant_bytes: 0 }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.patches.is_empty()
    }

    pub(super) fn redundant_bytes(&self) -> usize {
        self.redundant_bytes
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&Patch<T>> {
        self.patches.get(index)
    }

    pub(super) fn next_to_merge(&mut self, budget_bytes: &mut usize) -> Option<usize> {
        self.patches.next_to_merge(budget_bytes)
    }

    /// The items of a bucket's patch, after those of the base that `is_needed` picks have been lifted.
    #[cold]
    pub(super) fn edit(&mut self, index: usize, base: &Bucket<T>, is_needed: impl Fn(&T) -> bool) -> &mut Bucket<T> {
        let patch = self.patches.get_or_insert_with(index, || {
            count_diverged(PATCH_BYTES);
            self.redundant_bytes += PATCH_BYTES;
            Patch { hidden: 0, added: Arc::default() }
        });
        let added = sharing::edit(&mut patch.added, |added| {
            added.chain().count() * size_of::<Bucket<T>>() + added.items().map(T::copied_bytes).sum::<usize>()
        });
        for (position, (tag, item)) in base.tagged_items().enumerate() {
            let bit = 1 << position;
            if patch.hidden & bit == 0 && is_needed(item) {
                patch.hidden |= bit;
                added.push(tag, item.clone());
                count_diverged(item.copied_bytes());
                self.redundant_bytes += item.heap_bytes();
            }
        }
        added
    }

    /// Writes a bucket's patch, if it has one, into the base.
    #[cold]
    pub(super) fn merge(&mut self, index: usize, base: &mut Bucket<T>) {
        let Some(patch) = self.patches.remove(index) else { return };
        self.redundant_bytes -= PATCH_BYTES;
        // From the end, since a removal moves the last item.
        for position in (0..base.len()).rev().filter(|position| patch.hides(*position)) {
            self.redundant_bytes -= base.swap_remove(position).heap_bytes();
        }
        let mut added = Arc::unwrap_or_clone(patch.added);
        while let Some((tag, item)) = added.pop() {
            base.push(tag, item);
        }
    }
}
