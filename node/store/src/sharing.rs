//! Copy on write, with a count of what it costs.

use std::cell::Cell;
use std::sync::Arc;

thread_local! {
    static DIVERGED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// The bytes that values have stopped sharing with their clones on this thread since the last call.
pub fn take_diverged_bytes() -> usize {
    DIVERGED_BYTES.take()
}

/// Makes a part writable. If a clone holds it too, it is copied first, at the cost that `bytes` gives.
pub(crate) fn edit<T: Clone>(part: &mut Arc<T>, bytes: impl FnOnce(&T) -> usize) -> &mut T {
    if Arc::strong_count(part) > 1 {
        DIVERGED_BYTES.set(DIVERGED_BYTES.get() + bytes(part));
    }
    Arc::make_mut(part)
}
