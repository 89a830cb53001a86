//! The values that do not fit beside their key: long strings and collections.
//!
//! A small collection is packed into one allocation and is cloned by copying it. A large one
//! sits behind an `Arc`, so a snapshot clones it in constant time. Its parts are shared in turn:
//! a write then copies the list of parts, and copies or patches the one part that it changes.
//! [`crate::sharing`] has the rules.

pub mod blob;
pub mod bloom;
pub mod hash;
pub mod hyperloglog;
mod integer;
mod limits;
pub mod list;
mod murmur;
pub mod ordered;
mod pack;
mod segment;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod varint;

use std::sync::Arc;

use crate::sharing::block_size;

pub use blob::{Blob, BlobRef};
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
    Text(Blob),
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
        Self::Text(buffer.into())
    }

    /// The bytes of this value that a clone holds too, which dropping it would not free. It may
    /// visit each part of the value, but not each element.
    pub fn shared_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.shared_bytes(),
            Self::List(list) => list.shared_bytes(),
            Self::Hash(hash) => hash.shared_bytes(),
            Self::Set(set) => set.shared_bytes(),
            Self::SortedSet(set) => set.shared_bytes(),
            Self::Stream(stream) => stream.shared_bytes(),
            Self::Bloom(filter) => filter.shared_bytes(),
        }
    }

    /// About the bytes that it holds twice, because they were written while a clone held them.
    pub fn redundant_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.redundant_bytes(),
            Self::Hash(hash) => hash.redundant_bytes(),
            Self::Set(set) => set.redundant_bytes(),
            Self::SortedSet(set) => set.redundant_bytes(),
            Self::Bloom(filter) => filter.redundant_bytes(),
            Self::List(list) => list.redundant_bytes(),
            Self::Stream(_) => 0,
        }
    }

    /// Frees [`Self::redundant_bytes`] where the clones have gone. The work is paid for out of
    /// `budget_bytes`, as if it were the copying of so many bytes.
    pub fn compact(&mut self, budget_bytes: &mut usize) {
        match self {
            Self::Text(text) => text.compact(budget_bytes),
            Self::Hash(hash) => hash.compact(budget_bytes),
            Self::Set(set) => set.compact(budget_bytes),
            Self::SortedSet(set) => set.compact(budget_bytes),
            Self::Bloom(filter) => filter.compact(budget_bytes),
            Self::List(list) => list.compact(budget_bytes),
            Self::Stream(_) => {}
        }
    }

    /// Whether it has a table to which a write may now add patches.
    #[inline]
    pub(crate) fn has_shared_table(&self) -> bool {
        match self {
            Self::Hash(hash) => hash.has_shared_table(),
            Self::Set(set) => set.has_shared_table(),
            Self::SortedSet(set) => set.has_shared_table(),
            _ => false,
        }
    }

    /// The heap bytes that `clone` copies.
    pub fn copied_bytes(&self) -> usize {
        block_size(match self {
            Self::Text(_) | Self::Stream(_) => 0,
            Self::List(list) => list.packed_bytes(),
            Self::Hash(hash) => hash.packed_bytes(),
            Self::Set(set) => set.packed_bytes(),
            Self::SortedSet(set) => set.packed_bytes(),
            Self::Bloom(filter) => return filter.copied_bytes(),
        })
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

    /// The heap bytes behind the object. Elements are counted exactly, and what holds them is estimated.
    pub fn memory_usage(&self) -> usize {
        match self {
            Self::Text(text) => text.memory_usage(),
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
