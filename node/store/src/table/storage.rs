//! How a table holds its segments of buckets.

use std::borrow::Borrow;
use std::sync::Arc;

use super::bucket::Bucket;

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

impl<T: Clone> Storage<T> for Shared {
    type Segment = Arc<Vec<Bucket<T>>>;

    #[inline]
    fn edit(segment: &mut Self::Segment) -> &mut Vec<Bucket<T>> {
        Arc::make_mut(segment)
    }
}
