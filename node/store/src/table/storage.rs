//! How a table holds its segments of buckets.

use std::borrow::Borrow;
use std::sync::Arc;

use super::Keyed;
use super::bucket::Bucket;
use crate::sharing::{self, vec_size};

pub trait Storage<T> {
    type Segment: Borrow<Vec<Bucket<T>>> + From<Vec<Bucket<T>>>;

    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>>;
}

/// A clone copies every item.
pub enum Owned {}

/// Clones share segments, and a write copies only the one that it touches. So a huge collection
/// that is written while a snapshot holds it is copied in short steps, and only as far as need be.
pub enum Shared {}

impl<T> Storage<T> for Owned {
    type Segment = Vec<Bucket<T>>;

    #[inline]
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>> {
        segment
    }
}

impl<T: Clone + Keyed> Storage<T> for Shared {
    type Segment = Arc<Vec<Bucket<T>>>;

    #[inline]
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>> {
        sharing::edit(segment, copied_bytes)
    }
}

/// The heap bytes that cloning a segment copies.
pub(super) fn copied_bytes<T: Keyed>(segment: &Vec<Bucket<T>>) -> usize {
    let overflow_buckets = segment.iter().filter_map(Bucket::next).flat_map(Bucket::chain).count();
    let items: usize = segment.iter().flat_map(Bucket::items).map(T::copied_bytes).sum();
    vec_size(segment) + overflow_buckets * size_of::<Bucket<T>>() + items
}
