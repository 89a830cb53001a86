//! The values that do not fit beside their key: long strings and collections.
//!
//! A small collection is packed into one allocation and is cloned by copying it. A large one
//! sits behind an `Arc`, so a snapshot clones it in constant time. Its parts are shared in turn:
//! a write then copies the list of parts and the one part that it changes, not the whole value.

pub mod bloom;
pub mod hash;
pub mod hyperloglog;
mod integer;
mod limits;
pub mod list;
mod murmur;
mod pack;
mod segment;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod varint;

use std::sync::Arc;

use crate::table::{Shared, Table};

pub use bloom::Bloom;
pub use hash::Hash;
pub use integer::{IntegerText, parse_integer};
pub use limits::{BlockLimit, Limits, ListLimit, PackLimit};
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{Stream, StreamId};

#[derive(Clone, Debug)]
pub enum Object {
    /// A long string, or one that was changed in place.
    Text(Arc<Vec<u8>>),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Stream),
    Bloom(Box<Bloom>),
}

// An object lies inside its keyspace entry, so every key of these types pays for this size.
const _: () = assert!(size_of::<Object>() <= 24);

impl Object {
    /// A string that adopts the buffer without copying it.
    pub fn text_from(buffer: Arc<Vec<u8>>) -> Self {
        Self::Text(buffer)
    }

    /// The bytes of this value that a clone holds too, which dropping it would not free.
    pub fn shared_bytes(&self) -> usize {
        match self {
            Self::Text(text) if Arc::strong_count(text) == 1 => 0,
            _ => self.memory_usage() - self.copied_bytes(),
        }
    }

    /// The heap bytes that `clone` copies.
    pub fn copied_bytes(&self) -> usize {
        if matches!(self.encoding(), "listpack" | "listpackex" | "intset") { self.memory_usage() } else { 0 }
    }

    /// The name that TYPE answers.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Text(_) => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::Set(_) => "set",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
            Self::Bloom(_) => Bloom::TYPE_NAME,
        }
    }

    /// Starts loading into the cache a packed value, or the bucket of an element of a large one. In
    /// that case it returns the hash for [`Self::prefetch_element`].
    #[inline]
    pub fn prefetch(&self, element: &[u8]) -> Option<u64> {
        match self {
            Self::List(list) => list.prefetch(),
            Self::Hash(hash) => return hash.prefetch(element),
            Self::Set(set) => return set.prefetch(element),
            Self::SortedSet(set) => return set.prefetch(element),
            Self::Text(_) | Self::Stream(_) | Self::Bloom(_) => {}
        }
        None
    }

    #[inline]
    pub fn prefetch_element(&self, element_hash: u64) {
        match self {
            Self::Hash(hash) => hash.prefetch_element(element_hash),
            Self::Set(set) => set.prefetch_element(element_hash),
            Self::SortedSet(set) => set.prefetch_element(element_hash),
            _ => {}
        }
    }

    /// The name that OBJECT ENCODING answers: that of Redis's nearest structure.
    pub fn encoding(&self) -> &'static str {
        match self {
            Self::Text(_) | Self::Bloom(_) => "raw",
            Self::List(list) => list.encoding(),
            Self::Hash(hash) => hash.encoding(),
            Self::Set(set) => set.encoding(),
            Self::SortedSet(set) => set.encoding(),
            Self::Stream(_) => "stream",
        }
    }

    /// Whether the key should vanish. Empty strings and empty streams stay.
    pub fn is_empty(&self) -> bool {
        !matches!(self, Self::Text(_) | Self::Stream(_)) && self.element_count() == 0
    }

    /// The number of elements, fields, members or entries. A string or a filter counts as one.
    pub fn element_count(&self) -> usize {
        match self {
            Self::Text(_) | Self::Bloom(_) => 1,
            Self::List(list) => list.len(),
            Self::Hash(hash) => hash.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::Stream(stream) => stream.len(),
        }
    }

    /// The heap bytes behind the object. For a large collection it is estimated from a sample.
    pub fn memory_usage(&self) -> usize {
        match self {
            Self::Text(text) => shared_size::<Vec<u8>>() + text.capacity(),
            Self::List(list) => list.memory_usage(),
            Self::Hash(hash) => hash.memory_usage(),
            Self::Set(set) => set.memory_usage(),
            Self::SortedSet(set) => set.memory_usage(),
            Self::Stream(stream) => stream.memory_usage(),
            Self::Bloom(filter) => filter.memory_usage(),
        }
    }
}

/// Loaded data named a field or member twice.
#[derive(Debug, PartialEq, Eq)]
pub struct Duplicate;

impl Duplicate {
    pub fn unless(is_new: bool) -> Result<(), Self> {
        if is_new { Ok(()) } else { Err(Self) }
    }
}

/// The size of the allocation behind an `Arc<T>`.
const fn shared_size<T>() -> usize {
    2 * size_of::<usize>() + size_of::<T>()
}

fn table_memory_usage<T: Clone>(table: &Table<T, Shared>, item_size: impl Fn(&T) -> usize) -> usize {
    table.overhead_bytes() + estimate_total(table.iter().map(item_size), table.len())
}

/// Estimates the sum of `count` sizes from the first few.
fn estimate_total(sizes: impl Iterator<Item = usize>, count: usize) -> usize {
    const SAMPLES: usize = 64;
    let sampled: usize = sizes.take(SAMPLES).sum();
    sampled * count / count.clamp(1, SAMPLES)
}
