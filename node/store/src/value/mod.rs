//! The one interface of a value type.
//!
//! All that the node does to a value without knowing its type goes through [`ValueType`]. No method
//! has a default, so a new type does not compile until it has answered every question.
//!
//! The types that Redis has built in are variants of [`Object`](crate::Object), and are called statically.
//! A type from another crate goes into a [`ModuleValue`].

mod digest;
mod fingerprint;
mod module;
mod script;
mod stored;

pub use self::digest::Digest;
pub use self::fingerprint::Fingerprint;
pub use self::module::ModuleValue;
pub use self::script::{BYTES_PER_COMMAND, ELEMENTS_PER_COMMAND, Script, Sent, Stopped, batches, exceeds_one_command};
pub use self::stored::{FieldWriter, ModuleRecord, StoredForm};
pub use crate::relocation::Judge;

/// Up to this many separate elements, handing a value to another thread costs more than freeing it.
pub const CHEAP_TO_FREE_ELEMENTS: usize = 64;
/// The same for a value that is made of pages or blocks.
pub const CHEAP_TO_FREE_BYTES: usize = 1 << 20;

/// A snapshot holds a value by cloning it. So a large value must be made of parts that its clones
/// share, and a write must copy only the parts that it changes. [`crate::sharing`] has the rules.
pub trait ValueType {
    /// The name that TYPE answers.
    fn type_name(&self) -> &'static str;

    /// The name that OBJECT ENCODING answers: that of Redis's nearest structure.
    fn encoding(&self) -> &'static str;

    // Size

    /// The number of elements, fields, members or entries. A value without any such parts counts as one.
    fn element_count(&self) -> usize;

    /// Whether its key should vanish. Empty strings and empty streams stay.
    fn is_empty_collection(&self) -> bool;

    /// The heap bytes behind the value. Elements are counted exactly, and what holds them is estimated.
    fn memory_usage(&self) -> usize;

    /// Whether dropping it takes long enough to be worth a trip to another thread.
    fn is_slow_to_free(&self) -> bool;

    // Snapshots

    /// The heap bytes that `clone` copies.
    fn copied_bytes(&self) -> usize;

    /// The bytes of this value that a clone holds too, which dropping it would not free. It may
    /// visit each part of the value, but not each element.
    fn shared_bytes(&self) -> usize;

    /// About the bytes that it holds twice, because they were written while a clone held them.
    fn redundant_bytes(&self) -> usize;

    /// Whether it has a table that a clone holds too, so that a write would add to
    /// [`Self::redundant_bytes`]. Other values' commands report those bytes after they have written.
    fn has_shared_table(&self) -> bool;

    /// Frees [`Self::redundant_bytes`] where the clones have gone. The work is paid for out of
    /// `budget_bytes`, as if it were the copying of so many bytes.
    fn compact(&mut self, budget_bytes: &mut usize);

    // Its place in memory

    /// Copies to new addresses the allocations that `judge` picks. It is one short step of a walk that
    /// starts and ends at cursor 0. A part that a clone holds too stays where it is.
    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64;

    /// Starts loading into the cache a packed value, or the bucket of an element of a large one. In
    /// that case it returns the hash for [`Self::prefetch_element`].
    fn prefetch(&self, element: &[u8]) -> Option<u64>;

    fn prefetch_element(&self, element_hash: u64);

    // Files and DUMP payloads

    /// The form in which the RDB format holds it.
    fn stored_form(&self) -> StoredForm<'_>;

    /// Takes in its contents for DEBUG DIGEST, the way Redis does.
    fn digest(&self, digest: &mut Digest);

    // Slot moves

    /// Whether a slot move sends it with [`Self::rebuild`]. Otherwise it goes whole, in one RESTORE.
    fn moves_in_pieces(&self) -> bool;

    /// Adds the commands that make the value again under a key that does not exist. Each is small, so that
    /// neither end needs a second copy of the value, and the server which runs them holds up nobody.
    ///
    /// They must be commands that Redis has, since they also reach the target's replicas and its AOF.
    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent;

    /// Takes in all that [`Self::rebuild`] and later effects carry, and nothing that depends on how the value
    /// is held in memory. It is part of the move protocol, so a change to it needs a new version of that.
    fn fingerprint(&self, fingerprint: &mut Fingerprint);
}
