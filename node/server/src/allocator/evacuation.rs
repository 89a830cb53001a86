//! Keeps the executor's allocations out of chosen pages until those are empty.
//!
//! mimalloc cannot be told to avoid a page, so each block that such a page offers or gets back is
//! held instead. Held blocks count as free, and are chained through their own first word.
//!
//! Invariant: every block of a [`Chain`] came from mimalloc and has no other owner.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use foldhash::HashSet;
use libmimalloc_sys as mi;

use super::{ROLE, Role};

/// mimalloc keeps blocks of one size in a page of this size and alignment, up to [`MAX_SMALL_BYTES`].
pub const PAGE_BYTES: usize = 64 * 1024;
pub const MAX_SMALL_BYTES: usize = 10 * 1024;
const BLOCKS_PER_STEP: usize = 16;
/// Once so much has come from pages that hold no data, those that do have nothing more to offer.
const STRANGE_BYTES: usize = 8 * PAGE_BYTES;
/// One allocation passes over at most so many blocks.
const MAX_TRIES: usize = 1024;

thread_local! {
    /// Not null exactly while the thread's role is [`Role::Evacuating`].
    static CURRENT: Cell<*const Victims> = const { Cell::new(std::ptr::null()) };
}

struct Chain(Cell<*mut c_void>);

impl Chain {
    /// The caller gives up a block from mimalloc.
    unsafe fn push(&self, block: *mut c_void) {
        // SAFETY: the smallest block has the size and alignment of a pointer.
        unsafe { block.cast::<*mut c_void>().write(self.0.replace(block)) }
    }

    /// Returns false if there was none.
    fn free_one(&self) -> bool {
        let block = self.0.get();
        if !block.is_null() {
            // SAFETY: by the invariant the block is ours, and `push` wrote the link.
            unsafe {
                self.0.set(block.cast::<*mut c_void>().read());
                mi::mi_free(block);
            }
        }
        !block.is_null()
    }

    /// Returns whether more may be left.
    fn free_some(&self) -> bool {
        (0..BLOCKS_PER_STEP).all(|_| self.free_one())
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        while self.free_one() {}
    }
}

struct Victims {
    pages: HashSet<usize>,
    held: Chain,
}

impl Victims {
    fn cover(&self, address: usize) -> bool {
        self.pages.contains(&(address / PAGE_BYTES))
    }
}

/// It belongs to the executor, which has at most one.
pub struct Evacuation {
    victims: Rc<Victims>,
    known_pages: HashSet<usize>,
    /// The sizes of block whose victims may have free ones, each with the bytes found in strange pages.
    unplugged: Vec<(usize, usize)>,
    /// Taken from other pages in the search for the victims' blocks.
    borrowed: Chain,
}

impl Evacuation {
    /// Takes the pages to empty for each size of block, and all pages that hold data.
    pub fn new(plans: impl Iterator<Item = (usize, Vec<usize>)>, known_pages: impl Iterator<Item = usize>) -> Self {
        let plans: Vec<_> = plans.filter(|(_, pages)| !pages.is_empty()).collect();
        let pages = plans.iter().flat_map(|(_, pages)| pages).copied().collect();
        Self {
            victims: Victims { pages, held: Chain(Cell::new(null_mut())) }.into(),
            known_pages: known_pages.collect(),
            unplugged: plans.iter().map(|(block_bytes, _)| (*block_bytes, 0)).collect(),
            borrowed: Chain(Cell::new(null_mut())),
        }
    }

    pub fn is_needed(&self) -> bool {
        !self.victims.pages.is_empty()
    }

    pub fn covers(&self, address: usize) -> bool {
        self.victims.cover(address)
    }

    /// Takes a few of the victims' free blocks. Returns false once it has all: from then on, the
    /// executor allocates elsewhere.
    pub fn plug(&mut self) -> bool {
        let Some((block_bytes, strange_bytes)) = self.unplugged.last_mut() else {
            let goes_on = self.borrowed.free_some();
            if !goes_on && ROLE.get() == Role::Executor {
                CURRENT.set(&*self.victims);
                ROLE.set(Role::Evacuating);
            }
            return goes_on;
        };
        for _ in 0..BLOCKS_PER_STEP {
            // SAFETY: it has no preconditions.
            let block = unsafe { mi::mi_malloc(*block_bytes) };
            if !self.known_pages.contains(&(block.addr() / PAGE_BYTES)) {
                *strange_bytes += *block_bytes;
            }
            if !block.is_null() {
                // SAFETY: the block is new.
                unsafe {
                    if self.victims.cover(block.addr()) { &self.victims.held } else { &self.borrowed }.push(block)
                }
            }
        }
        self.unplugged.pop_if(|(_, strange_bytes)| *strange_bytes >= STRANGE_BYTES);
        true
    }

    /// Ends the evacuation and frees a few of its blocks. Returns whether more may be left.
    pub fn release(&mut self) -> bool {
        self.stop();
        self.borrowed.free_some() || self.victims.held.free_some()
    }

    fn stop(&self) {
        if std::ptr::eq(CURRENT.get(), &*self.victims) {
            ROLE.set(Role::Executor);
            CURRENT.set(std::ptr::null());
        }
    }
}

impl Drop for Evacuation {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Returns whether it has taken the block.
///
/// The role must be [`Role::Evacuating`], and the caller gives up a block from mimalloc.
#[cold]
pub(super) unsafe fn hold_if_in_victim(block: *mut c_void) -> bool {
    // SAFETY: an evacuation resets the role before its victims are dropped.
    let victims = unsafe { &*CURRENT.get() };
    let is_covered = victims.cover(block.addr());
    if is_covered {
        // SAFETY: the caller gives the block up.
        unsafe { victims.held.push(block) }
    }
    is_covered
}

/// The role must be [`Role::Evacuating`], and `allocate` must give null or a new block from mimalloc.
#[cold]
pub(super) unsafe fn allocate_elsewhere(allocate: impl Fn() -> *mut c_void) -> *mut c_void {
    // SAFETY: as the caller promises. No victim is the page at address 0.
    (0..MAX_TRIES).map(|_| allocate()).find(|&block| !unsafe { hold_if_in_victim(block) }).unwrap_or_else(allocate)
}
