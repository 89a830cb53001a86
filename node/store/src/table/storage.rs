//! How a table holds its segments of buckets.

use std::borrow::Borrow;
use std::sync::Arc;

use super::Keyed;
use super::bucket::Bucket;
use super::buckets::SEGMENT_BUCKETS;
use super::patch::{BucketPatches, MAX_BASE_LEN, Patch};
use crate::sharing::{self, is_shared, vec_size};

/// An `index` is that of a bucket in the whole table.
pub trait Storage<T> {
    type Segment: Borrow<Vec<Bucket<T>>> + From<Vec<Bucket<T>>>;
    type Patches;

    const NO_PATCHES: Self::Patches;

    fn patch(patches: &Self::Patches, index: usize) -> Option<&Patch<T>>;

    /// True if the segment's buckets are sure to be read and written just as they lie.
    fn is_plain(segment: &Self::Segment, patches: &Self::Patches) -> bool;

    /// The whole segment, which is copied if a clone holds it. Its patches stay as they are.
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>>;

    /// The writable part of a bucket, which has at least the items that `is_needed` picks.
    fn edit_bucket<'a>(
        segment: &'a mut Self::Segment,
        patches: &'a mut Self::Patches,
        index: usize,
        is_needed: impl Fn(&T) -> bool,
    ) -> &'a mut Bucket<T>;
}

/// A clone copies every item.
pub enum Owned {}

/// Clones share segments, and a write to a shared one goes into a patch. So a huge collection that
/// is written while a snapshot holds it copies only the items that change.
pub enum Shared {}

impl<T> Storage<T> for Owned {
    type Segment = Vec<Bucket<T>>;
    type Patches = ();

    const NO_PATCHES: () = ();

    #[inline]
    fn patch((): &(), _: usize) -> Option<&Patch<T>> {
        None
    }

    #[inline]
    fn is_plain(_: &Self::Segment, (): &()) -> bool {
        true
    }

    #[inline]
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>> {
        segment
    }

    #[inline]
    fn edit_bucket<'a>(
        segment: &'a mut Self::Segment,
        (): &'a mut (),
        index: usize,
        _: impl Fn(&T) -> bool,
    ) -> &'a mut Bucket<T> {
        &mut segment[index % SEGMENT_BUCKETS]
    }
}

impl<T: Clone + Keyed> Storage<T> for Shared {
    type Segment = Arc<Vec<Bucket<T>>>;
    type Patches = BucketPatches<T>;

    const NO_PATCHES: Self::Patches = BucketPatches::new();

    #[inline]
    fn patch(patches: &Self::Patches, index: usize) -> Option<&Patch<T>> {
        patches.get(index)
    }

    #[inline]
    fn is_plain(segment: &Self::Segment, patches: &Self::Patches) -> bool {
        patches.is_empty() && !is_shared(segment)
    }

    #[inline]
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>> {
        sharing::edit(segment, copied_bytes)
    }

    #[inline]
    fn edit_bucket<'a>(
        segment: &'a mut Self::Segment,
        patches: &'a mut Self::Patches,
        index: usize,
        is_needed: impl Fn(&T) -> bool,
    ) -> &'a mut Bucket<T> {
        let in_segment = index % SEGMENT_BUCKETS;
        if is_shared(segment) && segment[in_segment].len() <= MAX_BASE_LEN {
            return patches.edit(index, &segment[in_segment], is_needed);
        }
        let bucket = &mut Self::edit(segment)[in_segment];
        if !patches.is_empty() {
            patches.merge(index, bucket);
        }
        bucket
    }
}

/// The heap bytes that cloning a segment copies.
pub(super) fn copied_bytes<T: Keyed>(segment: &Vec<Bucket<T>>) -> usize {
    let overflow_buckets = segment.iter().filter_map(Bucket::next).flat_map(Bucket::chain).count();
    let items: usize = segment.iter().flat_map(Bucket::items).map(T::copied_bytes).sum();
    vec_size(segment) + overflow_buckets * size_of::<Bucket<T>>() + items
}
