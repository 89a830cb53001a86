//! The keyspace, its value types and its snapshots. It knows nothing of commands, clients,
//! files or clocks.
//!
//! - [`Keyspace`] is the numbered [`Database`]s, and the only way to change them.
//! - [`Entry`] is one key with its value and expiry time, in one allocation.
//! - [`table`] is the hash table under the keyspace and under large collections.
//! - [`value`] is the one interface of a value type, and [`types`] has the types that Redis has built in.
//! - [`snapshot`] copies out one instant of the keyspace while writes go on.
//! - [`sharing`] is the copy on write that lets a snapshot hold a large value cheaply.
//! - [`Compaction`] frees what large values hold twice after a snapshot.
//! - [`Relocation`] moves data out of sparse pages of memory.

pub mod buffer_limit;
mod compaction;
mod database;
mod deadlines;
mod entry;
mod field_deadlines;
mod held;
mod keyspace;
mod object;
mod patches;
mod prefetch;
mod relocation;
mod retired;
mod sampling;
mod shard;
mod shared_bytes;
pub mod sharing;
mod slot_weights;
pub mod snapshot;
pub mod table;
mod thin_bytes;
pub mod types;
pub mod value;

pub use compaction::Compaction;
pub use database::{Database, Key, Place, SLOT_COUNT, SlotFunction};
pub use entry::{Entry, MAX_INLINE_BYTES, OwnedValue, Value};
pub use keyspace::Keyspace;
pub use object::Object;
pub use relocation::Relocation;
pub use sharing::take_diverged_bytes;
pub use table::seed_hashes;
pub use thin_bytes::ThinBytes;
pub use types::{Blob, BlobRef};
pub use value::ValueType;
