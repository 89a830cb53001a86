//! An immutable, reference-counted byte string the size of one pointer.
//!
//! ```text
//! | count (4) | length (1, below 255) | bytes |    or    | count (4) | 255 | length (4) | bytes |
//! ```
//!
//! `Arc<[u8]>` would cost 16 bytes of counts and a second word in each of its holders.
//!
//! Invariant: the pointer shares an initialised allocation of exactly that layout, whose count is
//! the number of `SharedBytes` that point to it.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::borrow::Borrow;
use std::cmp;
use std::fmt;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use crate::prefetch::prefetch;
use crate::sharing::{block_size, count_diverged};

const COUNT_BYTES: usize = size_of::<AtomicU32>();
const LONG: u8 = u8::MAX;
const MAX_COUNT: u32 = u32::MAX / 2;

pub struct SharedBytes(NonNull<u8>);

// SAFETY: the bytes never change, and the count is atomic.
unsafe impl Send for SharedBytes {}
// SAFETY: as above.
unsafe impl Sync for SharedBytes {}

fn header_len(len: usize) -> usize {
    COUNT_BYTES + if len < usize::from(LONG) { 1 } else { 5 }
}

fn layout(len: usize) -> Layout {
    Layout::from_size_align(header_len(len) + len, align_of::<AtomicU32>()).expect("the length fits in 32 bits")
}

impl SharedBytes {
    /// `head` and then `tail`. Panics at 4 GiB, far above the limit on a request's strings.
    pub fn join(head: &[u8], tail: &[u8]) -> Self {
        let len = head.len() + tail.len();
        let long_len = u32::try_from(len).expect("a string is shorter than 4 GiB");
        // SAFETY: the layout is not empty and is aligned for the count, and the writes cover
        // exactly the header and `len` bytes.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout(len))) else { alloc::handle_alloc_error(layout(len)) };
            start.cast().write(AtomicU32::new(1));
            start.add(COUNT_BYTES).write(u8::try_from(len).unwrap_or(LONG));
            if len >= usize::from(LONG) {
                start.add(COUNT_BYTES + 1).cast::<u32>().write_unaligned(long_len);
            }
            let bytes = start.add(header_len(len)).as_ptr();
            bytes.copy_from_nonoverlapping(head.as_ptr(), head.len());
            bytes.add(head.len()).copy_from_nonoverlapping(tail.as_ptr(), tail.len());
            Self(start)
        }
    }

    pub fn new(bytes: &[u8]) -> Self {
        Self::join(&[], bytes)
    }

    /// The memory that it takes.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        block_size(header_len(self.len()) + self.len())
    }

    /// Drops a string that a write has taken out of a collection, and returns its memory usage.
    /// The collection must hold it nowhere else, so that any other holder is a clone.
    #[inline]
    pub fn release(self) -> usize {
        if self.count().load(Ordering::Relaxed) > 1 {
            count_diverged(self.memory_usage());
        }
        self.memory_usage()
    }

    pub fn address(&self) -> usize {
        self.0.addr().get()
    }

    pub fn allocated_bytes(&self) -> usize {
        layout(self.len()).size()
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.0.as_ptr());
    }

    #[inline]
    fn count(&self) -> &AtomicU32 {
        // SAFETY: by the invariant the allocation starts with the count, and outlives `self`.
        unsafe { self.0.cast().as_ref() }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: by the invariant the length follows the count, and that many bytes follow it.
        unsafe {
            let length = self.0.add(COUNT_BYTES).as_ptr();
            match length.read() {
                LONG => {
                    std::slice::from_raw_parts(length.add(5), length.add(1).cast::<u32>().read_unaligned() as usize)
                }
                len => std::slice::from_raw_parts(length.add(1), len.into()),
            }
        }
    }
}

impl Clone for SharedBytes {
    #[inline]
    fn clone(&self) -> Self {
        if self.count().fetch_add(1, Ordering::Relaxed) > MAX_COUNT {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for SharedBytes {
    #[inline]
    fn drop(&mut self) {
        if self.count().fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: this was the last holder, the fence orders the others' reads before now, and
            // this is the layout that `join` allocated with.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.len())) }
        }
    }
}

impl Borrow<[u8]> for SharedBytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for SharedBytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for SharedBytes {}

impl PartialOrd for SharedBytes {
    fn partial_cmp(&self, other: &Self) -> Option<cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for SharedBytes {
    fn cmp(&self, other: &Self) -> cmp::Ordering {
        (**self).cmp(other)
    }
}

impl fmt::Debug for SharedBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_last_until_the_last_holder_on_any_thread_lets_go() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..300).chain([70_000]) {
            let model: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let (head, tail) = model.split_at(rng.usize(0..=len));
            let mut holders = vec![SharedBytes::join(head, tail); 3];
            let last = holders.pop().unwrap();
            assert_eq!(last.count().load(Ordering::Relaxed), 3);
            std::thread::spawn(|| drop(holders)).join().unwrap();
            assert_eq!(last.count().load(Ordering::Relaxed), 1);
            assert_eq!(*last, *model);
        }
    }
}
