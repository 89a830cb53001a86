//! The interpreter's allocator. It takes from the system's heap and not the program's, so that a
//! script's garbage does not count against `maxmemory` and evict keys.

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::cell::Cell;
use std::ffi::c_void;

use super::Shared;

/// Enough for a double or a pointer.
const ALIGN: usize = 8;

#[derive(Default)]
pub struct Memory {
    pub used_bytes: Cell<usize>,
    pub limit_bytes: Cell<usize>,
    /// Lua's own code is running, so an error can be raised.
    pub may_refuse: Cell<bool>,
    pub has_refused: Cell<bool>,
}

impl Memory {
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        let fits = self.used_bytes.get().saturating_add(bytes) <= self.limit_bytes.get();
        if !fits {
            self.has_refused.set(true);
        }
        fits
    }
}

pub unsafe extern "C" fn reallocate(shared: *mut c_void, block: *mut c_void, old: usize, new: usize) -> *mut c_void {
    // SAFETY: the state was made with this pointer, which outlives it.
    let memory = unsafe { &(*shared.cast::<Shared>()).memory };
    if new > old && memory.may_refuse.get() && !memory.has_room(new - old) {
        return std::ptr::null_mut();
    }
    memory.used_bytes.set(memory.used_bytes.get() - old + new);
    // SAFETY: Lua gives the size that a block was made with, and no block when that is zero. A new
    // size is within the limit, or that of something which Rust code holds.
    unsafe {
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGN);
        let moved = match (old, new) {
            (0, 0) => return std::ptr::null_mut(),
            (_, 0) => {
                System.dealloc(block.cast(), layout(old));
                return std::ptr::null_mut();
            }
            (0, _) => System.alloc(layout(new)),
            _ => System.realloc(block.cast(), layout(old), new),
        };
        if moved.is_null() {
            handle_alloc_error(layout(new));
        }
        moved.cast()
    }
}
