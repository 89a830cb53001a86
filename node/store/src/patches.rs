//! Small changes that are kept beside a shared part of a value, so that the part need not be copied.
//!
//! A reader looks at the part and at its patches together. Once no clone holds the part, a patch is
//! *merged*: written into the part and freed. The next write to the same place does that, or else
//! [`Compaction`](crate::Compaction).
//!
//! The patches lie in an ordered map whose clones share their nodes. So a clone that is made while
//! patches exist shares them too, and a later write copies only a few.

use std::ops::Range;

use crate::sharing::Footprint;
use crate::types::ordered::OrderedMap;

/// Finding and merging one patch takes about as long as copying this much.
const MERGE_COST_BYTES: usize = 4096;

/// Patches by their place in the value.
#[derive(Clone)]
pub(crate) struct Patches<P> {
    map: OrderedMap<usize, P>,
    /// The place at which compaction goes on, so that parts which stay shared hold up no others.
    cursor: usize,
}

impl<P> Default for Patches<P> {
    fn default() -> Self {
        Self::new()
    }
}

impl<P> Patches<P> {
    pub const fn new() -> Self {
        Self { map: OrderedMap::new(), cursor: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.map.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.map.is_empty()
    }

    #[inline]
    pub fn get(&self, place: usize) -> Option<&P> {
        if self.is_empty() { None } else { self.map.get(&place) }
    }

    /// The first patch at or after a place.
    pub fn first_from(&self, place: usize) -> Option<(usize, &P)> {
        self.map.at_or_after(&place).map(|(place, patch)| (*place, patch))
    }

    pub fn count_in(&self, places: Range<usize>) -> usize {
        self.map.range(places).len()
    }

    /// The place of the next patch that compaction should try to merge, which is paid for out of
    /// `budget_bytes`. `None` when the budget is spent, and once after the last patch.
    pub fn next_to_merge(&mut self, budget_bytes: &mut usize) -> Option<usize> {
        if *budget_bytes == 0 {
            return None;
        }
        let place = self.first_from(self.cursor).map(|(place, _)| place);
        self.cursor = place.map_or(0, |place| place + 1);
        if place.is_some() {
            *budget_bytes = budget_bytes.saturating_sub(MERGE_COST_BYTES);
        }
        place
    }
}

impl<P: Clone + Footprint> Patches<P> {
    pub fn get_or_insert_with(&mut self, place: usize, make: impl FnOnce() -> P) -> &mut P {
        if !self.map.contains_key(&place) {
            self.map.insert(place, make());
        }
        self.map.get_mut(&place).expect("the place has a patch")
    }

    pub fn remove(&mut self, place: usize) -> Option<P> {
        self.map.remove(&place)
    }

    pub fn shared_bytes(&self) -> usize {
        self.map.shared_bytes()
    }
}
