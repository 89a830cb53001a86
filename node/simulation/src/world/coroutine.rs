//! A simulated thread's stack. All of them take turns on one real thread.
//!
//! Invariant: while a coroutine runs, `YIELDER` points at its yielder. At other times it is null.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};

use corosensei::stack::DefaultStack;
use corosensei::{CoroutineResult, Yielder};

use super::allocator::uncharged;

/// As much as a real thread gets. Only the pages that are touched cost anything.
const STACK_BYTES: usize = 2 << 20;

thread_local! {
    static YIELDER: Cell<*const Yielder<(), ()>> = const { Cell::new(std::ptr::null()) };
    /// Mapping a stack and touching its pages costs more than most threads' work.
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

pub struct Coroutine(corosensei::Coroutine<(), (), ()>);

impl Coroutine {
    pub fn new(work: impl FnOnce() + 'static) -> Self {
        let spare = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = spare.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("there is room for a stack"));
        Self(corosensei::Coroutine::with_stack(stack, |yielder, ()| {
            YIELDER.set(yielder);
            work();
        }))
    }

    /// Runs until the work suspends itself. Returns `None` if it has ended instead.
    pub fn resume(mut self) -> Option<Self> {
        let outcome = self.0.resume(());
        YIELDER.set(std::ptr::null());
        if let CoroutineResult::Yield(()) = outcome {
            return Some(self);
        }
        uncharged(|| SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(self.0.into_stack())));
        None
    }
}

/// Returns to whoever resumed the running coroutine.
pub fn suspend() {
    let yielder = YIELDER.replace(std::ptr::null());
    // SAFETY: by the invariant it is null or the running coroutine's, which lives as long as that does.
    unsafe { yielder.as_ref() }.expect("only a simulated thread can wait").suspend(());
    YIELDER.set(yielder);
}
