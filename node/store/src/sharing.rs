//! Copy on write, with a count of what it costs.
//!
//! A large value is made of parts that its clones share. A snapshot is such a clone. Each time the
//! live value lets go of a part that a clone still holds, because it copies the part to change it
//! or because it drops it, the part's bytes have *diverged*: they stay allocated for the clone alone.
//!
//! A small write may leave the part shared and put a patch over it instead (see `patches.rs`). The
//! patch and what it hides count as diverged too, and stay until the patch has been merged.
//!
//! Invariant: every write to a part goes through [`edit`] or into a patch, and every part that a
//! write drops is passed to [`count_diverged`] if it is shared. Dropping a whole value counts nothing;
//! its owner can ask [`ValueType::shared_bytes`](crate::ValueType::shared_bytes) first.
//!
//! A part does not know who else holds it, so a key made by COPY, or a reply that is still being
//! sent, counts as a clone too.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;

thread_local! {
    static DIVERGED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// The bytes that values have stopped sharing with their clones on this thread since the last call.
#[inline]
pub fn take_diverged_bytes() -> usize {
    DIVERGED_BYTES.take()
}

#[inline]
pub fn count_diverged(bytes: usize) {
    DIVERGED_BYTES.set(DIVERGED_BYTES.get().wrapping_add(bytes));
}

#[inline]
pub fn is_shared<T: ?Sized>(part: &Arc<T>) -> bool {
    Arc::strong_count(part) > 1
}

/// Makes a part writable. If a clone holds it too, it is copied first. `copied_bytes` gives the
/// heap bytes that cloning a `T` copies.
#[inline]
pub fn edit<T: Clone>(part: &mut Arc<T>, copied_bytes: impl FnOnce(&T) -> usize) -> &mut T {
    if is_shared(part) {
        count_diverged(arc_size::<T>() + copied_bytes(part));
    }
    Arc::make_mut(part)
}

/// About the size of the block that the allocator gives for so many bytes.
#[inline]
pub const fn block_size(bytes: usize) -> usize {
    const MAX_CLASS_BYTES: usize = 512 << 10;
    const SYSTEM_PAGE_BYTES: usize = 4096;
    let step = match bytes {
        0..=128 => 16,
        // There are four size classes from one power of two to the next.
        129..=MAX_CLASS_BYTES => 1 << (bytes.ilog2() - 2),
        _ => SYSTEM_PAGE_BYTES,
    };
    (bytes + step - 1) & !(step - 1)
}

/// The size of the block behind an `Arc<T>`.
pub const fn arc_size<T>() -> usize {
    block_size(2 * size_of::<usize>() + size_of::<T>())
}

/// The size of a vector's own block.
pub fn vec_size<T>(vector: &Vec<T>) -> usize {
    block_size(vector.capacity() * size_of::<T>())
}

/// Something inside a value that may hold parts of its own.
pub trait Footprint {
    /// False for plain data, so that a collection of it is measured without visiting each item.
    const HAS_PARTS: bool = true;

    /// The heap bytes behind it.
    fn total_bytes(&self) -> usize;

    /// Those of them that a clone holds too.
    fn shared_bytes(&self) -> usize;
}

macro_rules! plain_data {
    ($($type:ty),*) => {$(
        impl $crate::sharing::Footprint for $type {
            const HAS_PARTS: bool = false;

            fn total_bytes(&self) -> usize {
                0
            }

            fn shared_bytes(&self) -> usize {
                0
            }
        }
    )*};
}
pub(crate) use plain_data;

plain_data!((), i64);

/// What [`Tracked`] needs to know of a collection. Neither method may visit all elements.
pub(crate) trait Measured: Clone {
    fn memory_usage(&self) -> usize;

    /// The heap bytes that `clone` copies.
    fn copied_bytes(&self) -> usize;
}

/// A shared collection whose elements are parts themselves, and so too many to ask one by one
/// whether they are shared. It keeps a running count instead.
#[derive(Clone, Debug)]
pub(crate) struct Tracked<T>(Arc<Version<T>>);

#[derive(Clone, Debug)]
struct Version<T> {
    collection: T,
    /// The size of the version that this one was copied from, less all that has diverged since.
    inherited_bytes: usize,
    /// Held by every version of the collection, so it is shared for as long as another one lives.
    lineage: Arc<()>,
}

impl<T: Measured> Tracked<T> {
    pub fn new(collection: T) -> Self {
        Self(Arc::new(Version { collection, inherited_bytes: 0, lineage: Arc::default() }))
    }

    #[inline]
    pub fn edit<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        let diverged_before = DIVERGED_BYTES.get();
        let mut copied_from = None;
        let bytes_before = |version: &Version<T>| arc_size::<Version<T>>() + version.collection.memory_usage();
        let version = edit(&mut self.0, |version| {
            copied_from = Some(bytes_before(version));
            version.collection.copied_bytes()
        });
        let result = change(&mut version.collection);
        let diverged = DIVERGED_BYTES.get().wrapping_sub(diverged_before);
        version.inherited_bytes = copied_from.unwrap_or(version.inherited_bytes).saturating_sub(diverged);
        result
    }

    /// The collection, if no clone holds any part of it.
    pub fn unshared(&mut self) -> Option<&mut T> {
        let version = Arc::get_mut(&mut self.0)?;
        (!is_shared(&version.lineage)).then_some(&mut version.collection)
    }

    /// The collection, unless a clone holds this very version. Its parts may still be shared.
    pub fn get_mut(&mut self) -> Option<&mut T> {
        Arc::get_mut(&mut self.0).map(|version| &mut version.collection)
    }

    /// Whether a clone may hold any part of it.
    #[inline]
    pub fn has_clones(&self) -> bool {
        is_shared(&self.0) || is_shared(&self.0.lineage)
    }

    pub fn memory_usage(&self) -> usize {
        arc_size::<Version<T>>() + self.0.collection.memory_usage()
    }

    pub fn shared_bytes(&self) -> usize {
        if is_shared(&self.0) {
            self.memory_usage()
        } else if is_shared(&self.0.lineage) {
            self.0.inherited_bytes
        } else {
            0
        }
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.collection
    }
}
