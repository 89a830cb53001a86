//! An immutable byte string the size of one pointer, so that seven fit in a table bucket.
//!
//! ```text
//! pointer = | length, or 255: 8 bits | address: 56 bits |
//! memory  = | bytes |    or, from 255 bytes on,    | count (4) | length (4) | bytes |
//! ```
//!
//! No user-space address uses the top byte. With the length there, members of 16 or 32 bytes, such
//! as UUIDs and digests, fill their size class instead of spilling into the next.
//!
//! A clone copies a short string and shares a long one, so that cloning a table's segment copies
//! little however large its elements are.
//!
//! Invariant: the address points to an allocation of exactly that layout, fully initialised. A short
//! string is its sole owner. A long one's count is the number of `ThinBytes` that point to it.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::fmt;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use crate::prefetch::prefetch;
use crate::relocation::Judge;
use crate::sharing::{block_size, count_diverged};
use crate::table::Keyed;

const LONG: u8 = u8::MAX;
const ADDRESS_BITS: u32 = 56;
const MAX_COUNT: u32 = u32::MAX / 2;

/// What stands before the bytes of a long string.
#[repr(C)]
struct Prefix {
    count: AtomicU32,
    len: u32,
}

pub struct ThinBytes(NonNull<u8>);

// SAFETY: the bytes never change, and the count is atomic.
unsafe impl Send for ThinBytes {}
// SAFETY: as above.
unsafe impl Sync for ThinBytes {}

fn prefix_len(len: usize) -> usize {
    if len < usize::from(LONG) { 0 } else { size_of::<Prefix>() }
}

fn layout(len: usize) -> Layout {
    let align = if prefix_len(len) == 0 { 1 } else { align_of::<Prefix>() };
    Layout::from_size_align((prefix_len(len) + len).max(1), align).expect("the length fits in 32 bits")
}

impl ThinBytes {
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat(&[bytes])
    }

    /// The parts, one after another. Panics at 4 GiB, far above the limit on a request's strings.
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let long_len = u32::try_from(len).expect("a string is shorter than 4 GiB");
        let layout = layout(len);
        // SAFETY: the layout is never empty and is aligned for the prefix, and the writes cover
        // exactly the prefix and `len` bytes.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            assert!(start.addr().get() >> ADDRESS_BITS == 0, "the allocator tags its pointers");
            if prefix_len(len) > 0 {
                start.cast().write(Prefix { count: AtomicU32::new(1), len: long_len });
            }
            let mut next = start.add(prefix_len(len)).as_ptr();
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            Self(start.map_addr(|address| address | len.min(LONG.into()) << ADDRESS_BITS))
        }
    }

    /// The bytes that it asked of the allocator.
    pub fn allocated_bytes(&self) -> usize {
        layout(self.len()).size()
    }

    /// The memory that it takes.
    #[inline]
    pub(crate) fn memory_usage(&self) -> usize {
        block_size(prefix_len(self.len()) + self.len().max(1))
    }

    /// Drops a string that a write has taken out of a collection, and returns its memory usage.
    #[inline]
    pub(crate) fn release(self) -> usize {
        if self.is_shared() {
            count_diverged(self.memory_usage());
        }
        self.memory_usage()
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.prefix().is_some_and(|prefix| prefix.count.load(Ordering::Relaxed) > 1)
    }

    pub(crate) fn relocate(&mut self, judge: Judge<'_>) {
        if !self.is_shared() && judge(self.start().addr(), self.allocated_bytes()) {
            *self = Self::new(self);
        }
    }

    /// Starts loading the bytes into the cache.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.start());
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & ((1 << ADDRESS_BITS) - 1))
    }

    #[inline]
    fn short_len(&self) -> usize {
        self.0.addr().get() >> ADDRESS_BITS
    }

    /// `None` for a short string.
    #[inline]
    fn prefix(&self) -> Option<&Prefix> {
        // SAFETY: by the invariant a long string starts with a prefix, which outlives `self`.
        (self.short_len() == LONG.into()).then(|| unsafe { &*self.start().cast::<Prefix>() })
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes follow the prefix, if there is one. They are initialised and outlive `self`.
        unsafe {
            match self.prefix() {
                None => std::slice::from_raw_parts(self.start(), self.short_len()),
                Some(prefix) => std::slice::from_raw_parts(self.start().add(size_of::<Prefix>()), prefix.len as usize),
            }
        }
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        if let Some(prefix) = self.prefix() {
            if prefix.count.fetch_sub(1, Ordering::Release) > 1 {
                return;
            }
            fence(Ordering::Acquire);
        }
        // SAFETY: this was the last holder, the fence orders the others' reads before now, and
        // this is the layout that `concat` allocated with.
        unsafe { alloc::dealloc(self.start(), layout(self.len())) }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        let Some(prefix) = self.prefix() else { return Self::new(self) };
        if prefix.count.fetch_add(1, Ordering::Relaxed) > MAX_COUNT {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl fmt::Debug for ThinBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

impl Keyed for ThinBytes {
    #[inline]
    fn key(&self) -> &[u8] {
        self
    }

    #[inline]
    fn prefetch(&self) {
        ThinBytes::prefetch(self);
    }

    #[inline]
    fn copied_bytes(&self) -> usize {
        if self.short_len() == LONG.into() { 0 } else { self.memory_usage() }
    }

    fn heap_bytes(&self) -> usize {
        self.memory_usage()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_the_bytes_it_was_given_on_both_sides_of_the_long_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..600).chain([70_000]) {
            let model: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let (head, tail) = model.split_at(rng.usize(0..=len));
            let thin = ThinBytes::concat(&[head, tail]);
            let copy = thin.clone();
            assert_eq!(*copy, *model);
            assert_eq!(thin.is_shared(), len >= 255);
            assert_eq!(copy.as_ptr() == thin.as_ptr(), len >= 255);
            std::thread::spawn(|| drop(copy)).join().unwrap();
            assert!(!thin.is_shared());
            assert_eq!(*thin, *model);
        }
    }
}
