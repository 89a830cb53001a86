//! A leaf of a sorted set's tree: a few items in one allocation, which clones share until one changes it.
//!
//! Invariant: the items fill the first `len` slots, in order, and the other slots are empty.

use std::sync::Arc;

use super::indexed::Item;
use crate::sharing::{block_size, count_diverged, is_shared};
use crate::table::Keyed;

/// The counts of the `Arc`.
const HEADER_BYTES: usize = 2 * size_of::<usize>();

pub type Slot = Option<Item>;

#[derive(Clone, Debug)]
pub struct Leaf {
    slots: Arc<[Slot]>,
    len: usize,
}

impl Default for Leaf {
    fn default() -> Self {
        Self::of(&mut [], 0)
    }
}

impl Leaf {
    /// Takes the items of `filled`. It has room for `room` items, and for as many more as its block holds anyway.
    fn of(filled: &mut [Slot], room: usize) -> Self {
        let capacity = (size_with(room) - HEADER_BYTES) / size_of::<Slot>();
        let slots = (0..capacity).map(|index| filled.get_mut(index).and_then(Option::take)).collect();
        Self { slots, len: filled.len() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The slots that hold items.
    #[inline]
    pub fn filled(&self) -> &[Slot] {
        &self.slots[..self.len]
    }

    pub fn first(&self) -> &Item {
        self.slots[0].as_ref().expect("the leaf has an item")
    }

    /// The number of leading items that pass a test which only low items pass.
    #[inline]
    pub fn count_while(&self, is_low: impl Fn(f64, &Item) -> bool) -> usize {
        // Loading all items at once takes little longer than loading one.
        prefetch_all(self.filled());
        self.filled().partition_point(|slot| slot.as_ref().is_some_and(|item| is_low(item.score(), item)))
    }

    pub fn insert(&mut self, index: usize, item: Item) {
        let len = self.len;
        if len == self.slots.len() {
            *self = Self::of(self.edit(), len + 1);
        }
        self.len += 1;
        let mut carried = Some(item);
        for slot in &mut self.edit()[index..] {
            std::mem::swap(slot, &mut carried);
        }
    }

    pub fn remove(&mut self, index: usize) -> Item {
        let mut carried = None;
        for slot in self.edit()[index..].iter_mut().rev() {
            std::mem::swap(slot, &mut carried);
        }
        self.len -= 1;
        carried.expect("the index is in the leaf")
    }

    /// Moves the upper half of the items into a new leaf.
    pub fn split_off_half(&mut self) -> Self {
        let middle = self.len / 2;
        let (lower, upper) = self.edit().split_at_mut(middle);
        let upper = Self::of(upper, upper.len());
        *self = Self::of(lower, lower.len());
        upper
    }

    pub fn append(&mut self, mut more: Self) {
        let own_len = self.len;
        let joined_len = own_len + more.len;
        *self = Self::of(self.edit(), joined_len);
        self.len = joined_len;
        self.edit()[own_len..].swap_with_slice(more.edit());
    }

    /// The first `len` slots, which are copied first if a clone holds them too.
    #[inline]
    fn edit(&mut self) -> &mut [Slot] {
        if is_shared(&self.slots) {
            count_diverged(size_with(self.slots.len()));
        }
        &mut Arc::make_mut(&mut self.slots)[..self.len]
    }
}

#[inline(always)]
pub fn prefetch_all(slots: &[Slot]) {
    for item in slots.iter().flatten() {
        item.prefetch();
    }
}

/// The memory of a leaf with so many slots.
fn size_with(slots: usize) -> usize {
    block_size(HEADER_BYTES + slots * size_of::<Slot>())
}
