//! Lists: one segment while they are small, then a deque of segments.

mod chain;
mod link;
mod value;

use std::ops::Range;
use std::sync::Arc;

use self::chain::Chain;
use self::link::{Elements, Link};
use super::ListLimit;
use super::segment::{Segment, stored_size};
use crate::ValueType;
use crate::sharing::{self, count_diverged};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Debug)]
pub struct List(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(Segment),
    Chain(Arc<Chain>),
}

impl Default for List {
    fn default() -> Self {
        Self(Repr::Packed(Segment::default()))
    }
}

impl List {
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(segment) => segment.len(),
            Repr::Chain(chain) => chain.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn segment_count(&self) -> usize {
        match &self.0 {
            Repr::Packed(_) => 1,
            Repr::Chain(chain) => chain.segments().len(),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// The elements at `indexes`, which must lie inside the list.
    pub fn range(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let (first, middle, last) = match &self.0 {
            Repr::Packed(segment) => (segment.range(indexes).into(), <_>::default(), <_>::default()),
            Repr::Chain(chain) => chain.range(indexes),
        };
        first.chain(middle.flat_map(|segment| segment.iter())).chain(last)
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        (index < self.len()).then(|| self.range(index..index + 1).next())?
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<&[u8]> {
        let mut elements = match &self.0 {
            Repr::Packed(segment) => segment.iter().into(),
            Repr::Chain(chain) => chain.edge(end)?.iter(),
        };
        match end {
            End::Front => elements.next(),
            End::Back => elements.next_back(),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limit: ListLimit) {
        match &mut self.0 {
            Repr::Packed(segment) if has_room(segment, element, limit) => segment.push(end, element),
            _ => self.chain().push(end, element, limit),
        }
    }

    /// Drops up to `count` elements from one end.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize, limit: ListLimit) {
        let count = count.min(self.len());
        match &mut self.0 {
            _ if count == 0 => return,
            Repr::Packed(segment) => segment.discard(end, count),
            Repr::Chain(chain) => edit(chain).discard(end, count),
        }
        self.repack_if_small(limit);
    }

    /// Inserts before the element at `index`, or after the last one.
    pub fn insert(&mut self, index: usize, element: &[u8], limit: ListLimit) {
        match &mut self.0 {
            Repr::Packed(segment) if has_room(segment, element, limit) => {
                segment.splice(index..index, Some(element));
            }
            _ => self.chain().insert(index, element, limit),
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8], limit: ListLimit) {
        match &mut self.0 {
            Repr::Packed(segment) if has_room(segment, element, limit) => {
                segment.splice(index..index + 1, Some(element));
            }
            _ => self.chain().set(index, element, limit),
        }
        self.repack_if_small(limit);
    }

    /// Removes up to `most` copies of `element`, those nearest to `from` first. Returns how many.
    pub fn remove(&mut self, element: &[u8], from: End, most: usize, limit: ListLimit) -> usize {
        let removed = match &mut self.0 {
            Repr::Packed(segment) => {
                let len = segment.len();
                if let Some(rest) = without_copies(segment.iter().into(), element, from, most) {
                    *segment = rest;
                }
                len - segment.len()
            }
            Repr::Chain(chain) => edit(chain).remove(element, from, most, limit),
        };
        self.repack_if_small(limit);
        removed
    }

    fn chain(&mut self) -> &mut Chain {
        if let Repr::Packed(segment) = &mut self.0 {
            self.0 = Repr::Chain(Arc::new(Chain::from(std::mem::take(segment))));
        }
        match &mut self.0 {
            Repr::Chain(chain) => edit(chain),
            Repr::Packed(_) => unreachable!("the list has just been converted"),
        }
    }

    #[inline]
    fn repack_if_small(&mut self, limit: ListLimit) {
        let Repr::Chain(chain) = &self.0 else { return };
        let is_small = |only: &Arc<Link>| limit.allows_repacking(only.len(), only.used_bytes());
        if chain.segments().len() <= 1 && chain.segments().iter().all(is_small) {
            count_diverged(self.shared_bytes());
            self.0 = Repr::Packed(chain.edge(End::Front).map(Link::to_segment).unwrap_or_default());
        }
    }
}

#[inline]
fn edit(chain: &mut Arc<Chain>) -> &mut Chain {
    sharing::edit(chain, Chain::index_bytes)
}

#[inline]
fn has_room(segment: &Segment, element: &[u8], limit: ListLimit) -> bool {
    limit.allows(segment.len() + 1, segment.used_bytes() + stored_size(element))
}

/// `None` when the segment has no copy.
fn without_copies(elements: Elements<'_>, element: &[u8], from: End, most: usize) -> Option<Segment> {
    let copies = elements.clone().filter(|candidate| *candidate == element).count();
    let removed = copies.min(most);
    if removed == 0 {
        return None;
    }
    let doomed = if from == End::Front { 0..removed } else { copies - removed..copies };
    let (mut kept, mut seen) = (Segment::default(), 0);
    for candidate in elements {
        let is_copy = candidate == element;
        if !(is_copy && doomed.contains(&seen)) {
            kept.push(End::Back, candidate);
        }
        seen += usize::from(is_copy);
    }
    kept.shrink_to_fit();
    Some(kept)
}
