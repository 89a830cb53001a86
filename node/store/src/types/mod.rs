//! The values that do not fit beside their key: long strings and collections.
//!
//! A small collection is packed into one allocation and is cloned by copying it. A large one
//! sits behind an `Arc`, so a snapshot clones it in constant time. Its parts are shared in turn:
//! a write then copies the list of parts, and copies or patches the one part that it changes.
//! [`crate::sharing`] has the rules.

pub mod blob;
pub mod hash;
pub mod hyperloglog;
mod integer;
mod limits;
pub mod list;
pub mod murmur;
pub mod ordered;
mod pack;
mod segment;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod varint;

pub use blob::{Blob, BlobRef};
pub use hash::Hash;
pub use integer::{IntegerText, parse_integer};
pub use limits::{BlockLimit, Limits, ListLimit, PackLimit};
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{Stream, StreamId};

/// Loaded data named a field or member twice.
#[derive(Debug, PartialEq, Eq)]
pub struct Duplicate;

impl Duplicate {
    pub fn unless(is_new: bool) -> Result<(), Self> {
        if is_new { Ok(()) } else { Err(Self) }
    }
}
