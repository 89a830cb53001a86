//! mimalloc, with a count of the bytes that it has handed out, size classes included.
#![allow(unsafe_code)]

mod evacuation;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use evacuation::{Evacuation, MAX_SMALL_BYTES, PAGE_BYTES};
use libmimalloc_sys as mi;

pub const NAME: &str = "mimalloc";
/// What mimalloc gives without being asked.
const NATURAL_ALIGN: usize = 8;

#[repr(align(128))]
struct Counter(AtomicUsize);

/// Memory may be freed by another thread than the one that took it, so only the sum means anything.
static EXECUTOR_BYTES: Counter = Counter(AtomicUsize::new(0));
static OTHER_BYTES: Counter = Counter(AtomicUsize::new(0));

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Other,
    Executor,
    /// The executor, while it avoids the pages of an [`Evacuation`].
    Evacuating,
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Other) };
}

pub struct Allocator;

/// Lets the calling thread, and no other, count without a locked instruction.
pub fn mark_executor() {
    ROLE.set(Role::Executor);
}

pub fn used_bytes() -> usize {
    EXECUTOR_BYTES.0.load(Relaxed).wrapping_add(OTHER_BYTES.0.load(Relaxed))
}

/// Gives the system the pages that the calling thread no longer uses.
pub fn purge() {
    // SAFETY: it has no preconditions.
    unsafe { mi::mi_collect(true) }
}

#[inline]
fn count(wrapping_bytes: usize) {
    if ROLE.get() != Role::Other {
        EXECUTOR_BYTES.0.store(EXECUTOR_BYTES.0.load(Relaxed).wrapping_add(wrapping_bytes), Relaxed);
    } else {
        OTHER_BYTES.0.fetch_add(wrapping_bytes, Relaxed);
    }
}

/// The size of the block that holds so many bytes.
#[inline]
pub fn block_size(size: usize) -> usize {
    // SAFETY: it only computes.
    if size <= 128 { size.next_multiple_of(16) } else { unsafe { mi::mi_good_size(size) } }
}

/// mimalloc aligns a block of whole system pages at no cost, but only if it is asked for just that
/// alignment. For a lesser one it takes the next size, which is up to a quarter larger.
#[inline]
fn free_align(layout: Layout) -> usize {
    const SYSTEM_PAGE_BYTES: usize = 4096;
    if layout.size().is_multiple_of(SYSTEM_PAGE_BYTES) { layout.align().max(SYSTEM_PAGE_BYTES) } else { layout.align() }
}

#[inline]
fn counted(block: *mut std::ffi::c_void, change: usize) -> *mut u8 {
    if !block.is_null() {
        count(change);
    }
    block.cast()
}

// SAFETY: each method passes the request on to mimalloc, which meets the trait's contract.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        let allocate = || {
            // SAFETY: the layout is valid.
            unsafe {
                if align <= NATURAL_ALIGN {
                    mi::mi_malloc(size)
                } else {
                    mi::mi_malloc_aligned(size, free_align(layout))
                }
            }
        };
        let block = if ROLE.get() == Role::Evacuating {
            // SAFETY: the role is checked.
            unsafe { evacuation::allocate_elsewhere(allocate) }
        } else {
            allocate()
        };
        counted(block, block_size(size))
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is valid.
        counted(unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()) }, block_size(layout.size()))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(block_size(layout.size()).wrapping_neg());
        // SAFETY: the caller got the block from this allocator.
        unsafe {
            if ROLE.get() != Role::Evacuating || !evacuation::hold_if_in_victim(block.cast()) {
                mi::mi_free(block.cast());
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let (old, new) = (block_size(layout.size()), block_size(new_size));
        // SAFETY: the caller got the block from this allocator, with this layout.
        unsafe {
            if new >= old {
                return counted(mi::mi_realloc_aligned(block.cast(), new_size, layout.align()), new - old);
            }
            // mimalloc would keep a block that stays half full, and the count would be too low.
            let smaller = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !smaller.is_null() {
                smaller.copy_from_nonoverlapping(block, new_size);
                self.dealloc(block, layout);
            }
            smaller
        }
    }
}
