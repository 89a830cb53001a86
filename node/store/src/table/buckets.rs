//! The table's array of buckets, in segments, so that growing never copies more than one segment.

use std::borrow::Borrow;

use super::Keyed;
use super::bucket::Bucket;
use super::patch::BucketView;
use super::storage::{Shared, Storage, copied_bytes};
use crate::sharing::{is_shared, vec_size};

/// 16 KiB. Each page of the allocator loses one block to its header, so larger ones waste more.
pub(super) const SEGMENT_BUCKETS: usize = 256;

pub(super) struct Buckets<T, S: Storage<T>> {
    /// Apart from the rest, because most tables have no more and so save a load.
    first: Vec<Bucket<T>>,
    rest: Vec<S::Segment>,
    /// Only over buckets of `rest`.
    patches: S::Patches,
    len: usize,
}

impl<T: Clone, S: Storage<T, Segment: Clone, Patches: Clone>> Clone for Buckets<T, S> {
    fn clone(&self) -> Self {
        Self { first: self.first.clone(), rest: self.rest.clone(), patches: self.patches.clone(), len: self.len }
    }
}

impl<T, S: Storage<T>> Buckets<T, S> {
    pub const fn new() -> Self {
        Self { first: Vec::new(), rest: Vec::new(), patches: S::NO_PATCHES, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = BucketView<'_, T>> {
        (0..self.len).map(|index| self.get(index))
    }

    #[inline]
    pub fn get(&self, index: usize) -> BucketView<'_, T> {
        BucketView { base: self.base(index), patch: S::patch(&self.patches, index) }
    }

    /// A bucket without its patch.
    #[inline]
    pub fn base(&self, index: usize) -> &Bucket<T> {
        match place_in_rest(index) {
            None => &self.first[index],
            Some(segment) => &self.rest[segment].borrow()[index % SEGMENT_BUCKETS],
        }
    }

    /// True if [`Self::edit`] is sure to give the base, with each item where it is now.
    #[inline]
    pub fn is_plain(&self, index: usize) -> bool {
        place_in_rest(index).is_none_or(|segment| S::is_plain(&self.rest[segment], &self.patches))
    }

    /// The writable part of a bucket, which has at least the items that `is_needed` picks.
    #[inline]
    pub fn edit(&mut self, index: usize, is_needed: impl Fn(&T) -> bool) -> &mut Bucket<T> {
        match place_in_rest(index) {
            None => &mut self.first[index],
            Some(segment) => S::edit_bucket(&mut self.rest[segment], &mut self.patches, index, is_needed),
        }
    }

    pub fn push(&mut self, bucket: Bucket<T>) {
        if self.len < SEGMENT_BUCKETS {
            // Doubling would waste a third of the memory of every small table.
            if self.len == self.first.capacity() {
                self.first.reserve_exact((self.len / 8 + 1).min(SEGMENT_BUCKETS - self.len));
            }
            self.first.push(bucket);
        } else {
            if self.len.is_multiple_of(SEGMENT_BUCKETS) {
                self.rest.push(Vec::with_capacity(SEGMENT_BUCKETS).into());
            }
            S::edit(self.rest.last_mut().expect("a segment has room")).push(bucket);
        }
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<Bucket<T>> {
        if let Some(segment) = self.rest.last_mut() {
            // Editing a bucket of a segment that is not shared merges its patch.
            S::edit(segment);
            self.edit(self.len - 1, |_| true);
        }
        let bucket = self.rest.last_mut().map_or(&mut self.first, S::edit).pop()?;
        self.len -= 1;
        self.rest.pop_if(|segment| S::edit(segment).is_empty());
        if self.len < self.first.capacity() / 2 {
            self.first.shrink_to_fit();
        }
        Some(bucket)
    }
}

impl<T: Clone + Keyed> Buckets<T, Shared> {
    pub fn copied_bytes(&self) -> usize {
        copied_bytes(&self.first) + vec_size(&self.rest)
    }

    #[inline]
    pub fn can_have_patches(&self) -> bool {
        !self.rest.is_empty()
    }

    pub fn redundant_bytes(&self) -> usize {
        self.patches.redundant_bytes()
    }

    pub fn compact(&mut self, budget_bytes: &mut usize) {
        while let Some(index) = self.patches.next_to_merge(budget_bytes) {
            if place_in_rest(index).is_some_and(|segment| !is_shared(&self.rest[segment])) {
                self.edit(index, |_| true);
            }
        }
    }
}

/// The segment of `rest` that holds a bucket. `None` for a bucket of the first segment.
#[inline]
fn place_in_rest(index: usize) -> Option<usize> {
    (index / SEGMENT_BUCKETS).checked_sub(1)
}
