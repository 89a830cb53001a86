//! An allocator that counts each simulated process's memory apart, since `maxmemory` depends on that count.
//!
//! ```text
//! | padding to the alignment | &'static Account, or null | the caller's bytes |
//! ```
//!
//! Invariant: a block is credited to the account that it was charged to, whoever frees it.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libmimalloc_sys as mi;

/// The bytes that one process holds. Only the thread that runs its world changes the count while it matters.
#[derive(Default)]
pub struct Account(AtomicUsize);

pub type Payer = Option<&'static Account>;

thread_local! {
    static PAYER: Cell<Payer> = const { Cell::new(None) };
}

impl Account {
    /// It is never freed, since a block may outlive its process.
    pub fn open() -> &'static Self {
        Box::leak(Box::default())
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    fn add(&self, wrapping_bytes: usize) {
        self.0.store(self.bytes().wrapping_add(wrapping_bytes), Relaxed);
    }
}

/// Charges this thread's allocations to `payer` from now on, and returns who paid before.
pub fn charge_to(payer: Payer) -> Payer {
    PAYER.replace(payer)
}

/// Runs `work` at no process's cost, as the operating system's own work would be.
pub fn uncharged<T>(work: impl FnOnce() -> T) -> T {
    let payer = charge_to(None);
    let outcome = work();
    charge_to(payer);
    outcome
}

struct Accounting;

#[global_allocator]
static ALLOCATOR: Accounting = Accounting;

/// The size of the block that the node's own allocator would give.
fn charged_bytes(layout: Layout) -> usize {
    // SAFETY: it only computes.
    if layout.size() <= 128 { layout.size().next_multiple_of(16) } else { unsafe { mi::mi_good_size(layout.size()) } }
}

fn header_bytes(layout: Layout) -> usize {
    layout.align().max(size_of::<Payer>())
}

// SAFETY: each block comes from mimalloc with room and alignment for the layout, after a header that keeps both.
unsafe impl GlobalAlloc for Accounting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let header = header_bytes(layout);
        // SAFETY: the header's size is a power of two, and a valid layout leaves room to add it.
        let start = unsafe { mi::mi_malloc_aligned(header + layout.size(), header) }.cast::<u8>();
        if start.is_null() {
            return start;
        }
        let payer = PAYER.get();
        if let Some(account) = payer {
            account.add(charged_bytes(layout));
        }
        // SAFETY: the header lies within the block, and is large and aligned enough for a `Payer`.
        unsafe {
            let block = start.add(header);
            block.cast::<Payer>().sub(1).write(payer);
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got the block from `alloc` with this layout, so the header precedes it.
        unsafe {
            if let Some(account) = block.cast::<Payer>().sub(1).read() {
                account.add(charged_bytes(layout).wrapping_neg());
            }
            mi::mi_free(block.sub(header_bytes(layout)).cast());
        }
    }
}
