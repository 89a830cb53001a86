//! A leaf of a sorted set's tree: a few items in one allocation, which clones share until one changes it.
//!
//! Invariant: the items fill the leading slots, in order.

use std::sync::Arc;

use super::indexed::Item;
use crate::sharing::{block_size, count_diverged, is_shared};
use crate::table::Keyed;

/// The counts of the `Arc`.
const HEADER_BYTES: usize = 2 * size_of::<usize>();

pub type Slot = Option<Item>;

#[derive(Clone, Debug)]
pub struct Leaf(Arc<[Slot]>);

impl Default for Leaf {
    fn default() -> Self {
        Self::of(&mut [], 0)
    }
}

impl Leaf {
    /// Takes the items of `slots`. It has room for `len` items, and for as many more as its block holds anyway.
    fn of(slots: &mut [Slot], len: usize) -> Self {
        let capacity = (size_with(len) - HEADER_BYTES) / size_of::<Slot>();
        Self((0..capacity).map(|index| slots.get_mut(index).and_then(Option::take)).collect())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().rposition(Option::is_some).map_or(0, |last| last + 1)
    }

    /// The slots that hold items.
    pub fn filled(&self) -> &[Slot] {
        &self.0[..self.len()]
    }

    pub fn first(&self) -> &Item {
        self.0[0].as_ref().expect("the leaf has an item")
    }

    /// The number of leading items that pass a test which only low items pass.
    #[inline]
    pub fn count_while(&self, is_low: impl Fn(f64, &Item) -> bool) -> usize {
        // Loading all items at once takes little longer than loading one.
        self.0.iter().flatten().for_each(Item::prefetch);
        self.0.partition_point(|slot| slot.as_ref().is_some_and(|item| is_low(item.score(), item)))
    }

    pub fn insert(&mut self, index: usize, item: Item) {
        let len = self.len();
        if len == self.0.len() {
            *self = Self::of(self.edit(), len + 1);
        }
        let moved = &mut self.edit()[index..=len];
        moved.rotate_right(1);
        moved[0] = Some(item);
    }

    pub fn remove(&mut self, index: usize) -> Item {
        let moved = &mut self.edit()[index..];
        let item = moved[0].take().expect("the index is in the leaf");
        moved.rotate_left(1);
        item
    }

    /// Moves the upper half of the items into a new leaf.
    pub fn split_off_half(&mut self) -> Self {
        let len = self.len();
        let (lower, upper) = self.edit()[..len].split_at_mut(len / 2);
        let upper = Self::of(upper, upper.len());
        *self = Self::of(lower, lower.len());
        upper
    }

    pub fn append(&mut self, mut more: Self) {
        let len = self.len();
        let more_len = more.len();
        *self = Self::of(self.edit(), len + more_len);
        self.edit()[len..len + more_len].swap_with_slice(&mut more.edit()[..more_len]);
    }

    #[inline]
    fn edit(&mut self) -> &mut [Slot] {
        if is_shared(&self.0) {
            count_diverged(size_with(self.0.len()));
        }
        Arc::make_mut(&mut self.0)
    }
}

/// The memory of a leaf with so many slots.
fn size_with(slots: usize) -> usize {
    block_size(HEADER_BYTES + slots * size_of::<Slot>())
}
