//! The table's array of buckets, in segments, so that growing never copies more than one segment.

use std::borrow::Borrow;
use std::ops::{Index, IndexMut};

use super::Keyed;
use super::bucket::Bucket;
use super::storage::{Shared, Storage, copied_bytes};
use crate::sharing::vec_size;

/// 16 KiB. Each page of the allocator loses one block to its header, so larger ones waste more.
const SEGMENT_BUCKETS: usize = 256;

pub(super) struct Buckets<T, S: Storage<T>> {
    /// Apart from the rest, because most tables have no more and so save a load.
    first: Vec<Bucket<T>>,
    rest: Vec<S::Segment>,
    len: usize,
}

impl<T: Clone, S: Storage<T, Segment: Clone>> Clone for Buckets<T, S> {
    fn clone(&self) -> Self {
        Self { first: self.first.clone(), rest: self.rest.clone(), len: self.len }
    }
}

impl<T, S: Storage<T>> Buckets<T, S> {
    pub const fn new() -> Self {
        Self { first: Vec::new(), rest: Vec::new(), len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bucket<T>> {
        self.first.iter().chain(self.rest.iter().flat_map(Borrow::<Vec<_>>::borrow))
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
}

impl<T, S: Storage<T>> Index<usize> for Buckets<T, S> {
    type Output = Bucket<T>;

    #[inline]
    fn index(&self, index: usize) -> &Bucket<T> {
        match index.checked_sub(SEGMENT_BUCKETS) {
            None => &self.first[index],
            Some(index) => &self.rest[index / SEGMENT_BUCKETS].borrow()[index % SEGMENT_BUCKETS],
        }
    }
}

impl<T, S: Storage<T>> IndexMut<usize> for Buckets<T, S> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Bucket<T> {
        match index.checked_sub(SEGMENT_BUCKETS) {
            None => &mut self.first[index],
            Some(index) => &mut S::edit(&mut self.rest[index / SEGMENT_BUCKETS])[index % SEGMENT_BUCKETS],
        }
    }
}
