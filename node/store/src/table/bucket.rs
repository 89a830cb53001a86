//! One cache line of the table, and the chain of lines that it overflows into.
//!
//! ```text
//! | 7 tags | state | 7 slots of 8 bytes |
//! ```
//!
//! A tag is one byte of the item's hash, so a search seldom touches an item that it does not want.
//!
//! Invariant: when `state` is at most 7, that many leading slots hold items. When it is `CHAINED`,
//! six slots hold items and the last links to another bucket, whose chain holds at least two.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;

use crate::relocation::Judge;

const SLOTS: usize = 7;
const LINK: usize = SLOTS - 1;
const CHAINED: u8 = 8;

union Slot<T> {
    item: ManuallyDrop<T>,
    next: ManuallyDrop<Box<Bucket<T>>>,
    vacant: (),
}

#[repr(C, align(64))]
pub struct Bucket<T> {
    tags: [u8; SLOTS],
    state: u8,
    slots: [Slot<T>; SLOTS],
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self { tags: [0; SLOTS], state: 0, slots: [const { Slot { vacant: () } }; SLOTS] }
    }
}

impl<T> Bucket<T> {
    #[inline]
    fn own_len(&self) -> usize {
        if self.state == CHAINED { LINK } else { usize::from(self.state) }
    }

    #[inline]
    fn own_item(&self, index: usize) -> &T {
        assert!(index < self.own_len());
        // SAFETY: the slots below `own_len` hold items.
        unsafe { &self.slots[index].item }
    }

    #[inline]
    pub fn next(&self) -> Option<&Self> {
        // SAFETY: in a chained bucket the last slot is the link.
        (self.state == CHAINED).then(|| unsafe { &**self.slots[LINK].next })
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Self> {
        // SAFETY: as in `next`.
        (self.state == CHAINED).then(|| unsafe { &mut **self.slots[LINK].next })
    }

    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |bucket| bucket.next())
    }

    pub fn len(&self) -> usize {
        self.chain().map(Self::own_len).sum()
    }

    pub fn tagged_items(&self) -> impl Iterator<Item = (u8, &T)> {
        self.chain().flat_map(|bucket| (0..bucket.own_len()).map(|i| (bucket.tags[i], bucket.own_item(i))))
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.tagged_items().map(|(_, item)| item)
    }

    /// The first item with this tag that is `wanted`, and its position in the chain.
    #[inline]
    pub fn find(&self, tag: u8, mut wanted: impl FnMut(&T) -> bool) -> Option<(usize, &T)> {
        let (mut bucket, mut skipped) = (self, 0);
        loop {
            let mut candidates = bucket.matching(tag);
            while candidates != 0 {
                let index = (candidates.trailing_zeros() / 8) as usize;
                let item = bucket.own_item(index);
                if wanted(item) {
                    return Some((skipped + index, item));
                }
                candidates &= candidates - 1;
            }
            bucket = bucket.next()?;
            skipped += LINK;
        }
    }

    /// The first item with this tag that is not in an overflow bucket.
    #[inline]
    pub fn own_item_with(&self, tag: u8) -> Option<&T> {
        let candidates = self.matching(tag);
        (candidates != 0).then(|| self.own_item((candidates.trailing_zeros() / 8) as usize))
    }

    /// Compares all tags at once: the top bit of a byte is set where the tag is equal.
    #[inline]
    fn matching(&self, tag: u8) -> u64 {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let mut header = [0; 8];
        header[..SLOTS].copy_from_slice(&self.tags);
        let difference = u64::from_le_bytes(header) ^ u64::from_le_bytes([tag; 8]);
        let equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        equal & ((1 << (8 * self.own_len())) - 1)
    }

    /// The tag and the item at a position in the chain, which must exist.
    #[inline]
    pub fn at_mut(&mut self, mut position: usize) -> (&mut u8, &mut T) {
        let mut bucket = self;
        while position >= bucket.own_len() {
            bucket = bucket.next_mut().expect("the position is in the chain");
            position -= LINK;
        }
        // SAFETY: the slots below `own_len` hold items.
        (&mut bucket.tags[position], unsafe { &mut bucket.slots[position].item })
    }

    #[inline]
    pub fn push(&mut self, tag: u8, item: T) {
        let mut last = self;
        while last.state == CHAINED {
            last = last.next_mut().expect("the bucket is chained");
        }
        if last.own_len() < SLOTS {
            last.push_own(tag, item);
            return;
        }
        let mut next = Box::<Self>::default();
        let (moved_tag, moved) = last.pop_own().expect("the bucket is full");
        next.push_own(moved_tag, moved);
        next.push_own(tag, item);
        last.slots[LINK] = Slot { next: ManuallyDrop::new(next) };
        last.state = CHAINED;
    }

    /// Of the buckets that this one overflows into.
    pub fn relocate(&mut self, judge: Judge<'_>) {
        if self.state == CHAINED {
            // SAFETY: as in `next`.
            let next: &mut Box<Self> = unsafe { &mut self.slots[LINK].next };
            if judge(std::ptr::from_ref::<Self>(next).addr(), size_of::<Self>()) {
                let moved = Box::new(std::mem::take(&mut **next));
                drop(std::mem::replace(next, moved));
            }
            next.relocate(judge);
        }
    }

    /// Takes the last item of the chain.
    pub fn pop(&mut self) -> Option<(u8, T)> {
        let Some(next) = self.next_mut() else {
            return self.pop_own();
        };
        let popped = next.pop();
        if next.state == 1 {
            self.state = LINK as u8;
            // SAFETY: the slot was the link, and the new state says that it no longer is.
            let mut next = unsafe { ManuallyDrop::take(&mut self.slots[LINK].next) };
            let (tag, item) = next.pop_own().expect("one item was left");
            self.push_own(tag, item);
        }
        popped
    }

    /// Removes the item at a position, and fills the gap with the last one.
    pub fn swap_remove(&mut self, position: usize) -> T {
        let (last_tag, last) = self.pop().expect("the position is in the chain");
        if position == self.len() {
            return last;
        }
        let (tag, item) = self.at_mut(position);
        *tag = last_tag;
        std::mem::replace(item, last)
    }

    #[inline]
    fn push_own(&mut self, tag: u8, item: T) {
        // Indexing panics for a full or chained bucket, before anything is overwritten.
        let index = usize::from(self.state);
        self.tags[index] = tag;
        self.slots[index] = Slot { item: ManuallyDrop::new(item) };
        self.state += 1;
    }

    fn pop_own(&mut self) -> Option<(u8, T)> {
        assert!(self.state != CHAINED);
        self.state = self.state.checked_sub(1)?;
        let index = usize::from(self.state);
        // SAFETY: the slot held an item, and the new state says that it no longer does.
        let item = unsafe { ManuallyDrop::take(&mut self.slots[index].item) };
        Some((self.tags[index], item))
    }
}

impl<T> Drop for Bucket<T> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

impl<T: Clone> Clone for Bucket<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        for (tag, item) in self.tagged_items() {
            copy.push(tag, item.clone());
        }
        copy
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::rc::Rc;

    #[test]
    fn a_bucket_of_pointers_is_one_cache_line() {
        assert_eq!(size_of::<Bucket<Box<u8>>>(), 64);
    }

    #[test]
    fn a_chain_behaves_like_a_vector_and_drops_each_item_once() {
        let mut rng = fastrand::Rng::with_seed(2);
        let alive = Rc::new(());
        let (mut bucket, mut model) = (Bucket::default(), Vec::new());
        for id in 0..5_000_u32 {
            if rng.usize(..50) >= model.len() {
                let tag = rng.u8(..4) * 85;
                bucket.push(tag, (id, alive.clone()));
                model.push((tag, id));
            } else {
                let position = rng.usize(..model.len());
                let (tag, id) = model.swap_remove(position);
                assert_eq!(bucket.find(tag, |item| item.0 == id).unwrap().0, position);
                assert!(bucket.find(tag ^ 1, |item| item.0 == id).is_none());
                assert_eq!(bucket.swap_remove(position).0, id);
            }
            let copy = bucket.clone();
            let held: Vec<_> = copy.tagged_items().map(|(tag, item)| (tag, item.0)).collect();
            assert_eq!(held, model);
        }
        drop(bucket);
        assert_eq!(Rc::strong_count(&alive), 1);
    }
}
