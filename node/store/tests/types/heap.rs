//! An allocator that counts what the calling thread holds, in size classes like those of the node's.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static HELD_BYTES: Cell<isize> = const { Cell::new(0) };
    static PEAK_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn class_of(layout: Layout) -> isize {
    let size = layout.size();
    let step = if size > 512 << 10 { 4096 } else { (size.next_power_of_two() / 8).max(16) };
    size.next_multiple_of(step) as isize
}

// SAFETY: each method passes the request on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD_BYTES.set(HELD_BYTES.get() + class_of(layout));
        PEAK_BYTES.set(PEAK_BYTES.get().max(HELD_BYTES.get()));
        // SAFETY: the caller's layout is valid.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD_BYTES.set(HELD_BYTES.get() - class_of(layout));
        // SAFETY: the caller got the block from `alloc`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

/// The most that `work` had allocated at any moment, beyond what was held before.
pub fn peak_of(work: impl FnOnce()) -> usize {
    let before = HELD_BYTES.get();
    PEAK_BYTES.set(before);
    work();
    (PEAK_BYTES.get() - before) as usize
}

/// The bytes that `work` gives back, less those that it takes.
pub fn freed_by(work: impl FnOnce()) -> usize {
    let before = HELD_BYTES.get();
    work();
    (before - HELD_BYTES.get()).max(0) as usize
}
