//! The table's array of buckets, in segments, so that growing never copies more than one segment.

use std::ops::{Index, IndexMut};

use super::bucket::Bucket;

/// 64 KiB.
const SEGMENT_BUCKETS: usize = 1024;

#[derive(Clone)]
pub(super) struct Buckets<T> {
    /// Apart from the rest, because most tables have no more and so save a load.
    first: Vec<Bucket<T>>,
    rest: Vec<Vec<Bucket<T>>>,
    len: usize,
}

impl<T> Buckets<T> {
    pub const fn new() -> Self {
        Self { first: Vec::new(), rest: Vec::new(), len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bucket<T>> {
        self.first.iter().chain(self.rest.iter().flatten())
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
                self.rest.push(Vec::with_capacity(SEGMENT_BUCKETS));
            }
            self.rest.last_mut().expect("a segment has room").push(bucket);
        }
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<Bucket<T>> {
        let bucket = self.rest.last_mut().unwrap_or(&mut self.first).pop()?;
        self.len -= 1;
        self.rest.pop_if(|segment| segment.is_empty());
        if self.len < self.first.capacity() / 2 {
            self.first.shrink_to_fit();
        }
        Some(bucket)
    }
}

impl<T> Index<usize> for Buckets<T> {
    type Output = Bucket<T>;

    #[inline]
    fn index(&self, index: usize) -> &Bucket<T> {
        match index.checked_sub(SEGMENT_BUCKETS) {
            None => &self.first[index],
            Some(index) => &self.rest[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS],
        }
    }
}

impl<T> IndexMut<usize> for Buckets<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Bucket<T> {
        match index.checked_sub(SEGMENT_BUCKETS) {
            None => &mut self.first[index],
            Some(index) => &mut self.rest[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS],
        }
    }
}
