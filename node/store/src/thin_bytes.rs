//! An owned byte string the size of one pointer, so that seven fit in a table bucket.
//!
//! ```text
//! pointer = | length, or 255: 8 bits | address: 56 bits |
//! memory  = | bytes |    or, from 255 bytes on,    | length (4 bytes) | bytes |
//! ```
//!
//! No user-space address uses the top byte. With the length there, members of 16 or 32 bytes, such
//! as UUIDs and digests, fill their size class instead of spilling into the next.
//!
//! Invariant: the address owns an allocation of exactly that layout, fully initialised.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::prefetch::prefetch;
use crate::relocation::Judge;
use crate::table::Keyed;

const LONG: u8 = u8::MAX;
const ADDRESS_BITS: u32 = 56;

pub struct ThinBytes(NonNull<u8>);

// SAFETY: it is the sole owner of plain bytes, like a `Box<[u8]>`.
unsafe impl Send for ThinBytes {}
// SAFETY: as above.
unsafe impl Sync for ThinBytes {}

fn prefix_len(len: usize) -> usize {
    if len < usize::from(LONG) { 0 } else { size_of::<u32>() }
}

fn layout(len: usize) -> Layout {
    Layout::array::<u8>((prefix_len(len) + len).max(1)).expect("the length fits in 32 bits")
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
        // SAFETY: the layout is never empty, and the writes cover exactly the prefix and `len` bytes.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            assert!(start.addr().get() >> ADDRESS_BITS == 0, "the allocator tags its pointers");
            if prefix_len(len) > 0 {
                start.cast::<u32>().write_unaligned(long_len);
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

    pub(crate) fn relocate(&mut self, judge: Judge<'_>) {
        if judge(self.start().addr(), self.allocated_bytes()) {
            *self = self.clone();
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
    fn contents(&self) -> *mut [u8] {
        let (start, short_len) = (self.start(), self.0.addr().get() >> ADDRESS_BITS);
        if short_len < LONG.into() {
            return std::ptr::slice_from_raw_parts_mut(start, short_len);
        }
        // SAFETY: by the invariant the prefix is there, and the bytes follow it.
        unsafe {
            std::ptr::slice_from_raw_parts_mut(
                start.add(size_of::<u32>()),
                start.cast::<u32>().read_unaligned() as usize,
            )
        }
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised and live as long as `self`.
        unsafe { &*self.contents() }
    }
}

impl DerefMut for ThinBytes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `self` is the sole owner. The prefix is out of reach.
        unsafe { &mut *self.contents() }
    }
}

impl Drop for ThinBytes {
    fn drop(&mut self) {
        // SAFETY: this is the layout that `concat` allocated with.
        unsafe { alloc::dealloc(self.start(), layout(self.len())) }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        Self::new(self)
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_the_bytes_it_was_given_on_both_sides_of_the_long_form() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..600).chain([70_000]) {
            let mut model: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let (head, tail) = model.split_at(rng.usize(0..=len));
            let mut thin = ThinBytes::concat(&[head, tail]);
            assert_eq!(*thin.clone(), *model);
            thin.reverse();
            model.reverse();
            assert_eq!(*thin, *model);
        }
    }
}
