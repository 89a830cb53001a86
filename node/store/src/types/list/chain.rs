//! A large list. No segment is empty, and only a segment of one element may exceed the limit.
//!
//! Such an element may be of any size, so no write copies its segment: it is kept or dropped whole.

use std::collections::{VecDeque, vec_deque};
use std::ops::Range;
use std::sync::Arc;

use super::link::{Elements, Link};
use super::{End, without_copies};
use crate::relocation::Judge;
use crate::sharing::{block_size, count_diverged};
use crate::types::ListLimit;
use crate::types::segment::{Segment, stored_size};

/// Looking at one link takes about as long as copying this much.
const VISIT_COST_BYTES: usize = 512;
/// The same for finding an element in a segment and replacing it.
const REPLACEMENT_COST_BYTES: usize = 32 << 10;

#[derive(Clone, Debug)]
pub struct Chain {
    segments: VecDeque<Arc<Link>>,
    len: usize,
    totals: Totals,
    /// The position at which compaction goes on.
    cursor: usize,
}

/// Of all links.
#[derive(Clone, Debug, Default)]
struct Totals {
    bytes: usize,
    patch_bytes: usize,
}

impl Totals {
    fn add(&mut self, link: &Link) {
        self.bytes += link.memory_usage();
        self.patch_bytes += link.patch_bytes();
    }

    fn subtract(&mut self, link: &Link) {
        self.bytes -= link.memory_usage();
        self.patch_bytes -= link.patch_bytes();
    }

    /// Keeps the totals true while a link is patched, merged or replaced.
    fn around<R>(&mut self, link: &mut Arc<Link>, change: impl FnOnce(&mut Arc<Link>) -> R) -> R {
        self.subtract(link);
        let result = change(link);
        self.add(link);
        result
    }
}

impl From<Segment> for Chain {
    fn from(segment: Segment) -> Self {
        let mut chain = Self { segments: VecDeque::new(), len: segment.len(), totals: Totals::default(), cursor: 0 };
        if !segment.is_empty() {
            chain.add(0, segment);
        }
        chain
    }
}

impl Chain {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn segments(&self) -> &VecDeque<Arc<Link>> {
        &self.segments
    }

    /// The size of the list of segments, which is what `clone` copies.
    pub fn index_bytes(&self) -> usize {
        block_size(self.segments.capacity() * size_of::<Arc<Link>>())
    }

    pub fn memory_usage(&self) -> usize {
        self.index_bytes() + self.totals.bytes
    }

    pub fn shared_bytes(&self) -> usize {
        self.segments.iter().map(Link::shared_bytes).sum()
    }

    pub fn redundant_bytes(&self) -> usize {
        self.totals.patch_bytes
    }

    /// Merges the patches of segments that no clone holds any more, as far as the budget goes.
    pub fn compact(&mut self, budget_bytes: &mut usize) {
        while *budget_bytes > 0 && self.totals.patch_bytes > 0 {
            let Some(link) = self.segments.get_mut(self.cursor) else {
                self.cursor = 0;
                return;
            };
            let mut cost_bytes = VISIT_COST_BYTES;
            if matches!(**link, Link::Patched(_)) && link.shared_bytes() == 0 {
                cost_bytes += self.totals.around(link, Link::merge) * REPLACEMENT_COST_BYTES;
            }
            *budget_bytes = budget_bytes.saturating_sub(cost_bytes);
            self.cursor += 1;
        }
    }

    pub fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        let Some(segment) = self.segments.get_mut(cursor as usize) else { return 0 };
        if let Some(Link::Plain(segment)) = Arc::get_mut(segment) {
            segment.relocate(judge);
        }
        cursor + 1
    }

    pub fn edge(&self, end: End) -> Option<&Link> {
        let segment = if end == End::Front { self.segments.front() } else { self.segments.back() };
        segment.map(Arc::as_ref)
    }

    /// The position of the segment at one end.
    #[inline]
    fn edge_position(&self, end: End) -> Option<usize> {
        let last = self.segments.len().checked_sub(1)?;
        Some(if end == End::Front { 0 } else { last })
    }

    /// The segment that holds the element at `index`, and the element's index there.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut position, mut index) = (0, index);
            while index >= self.segments[position].len() {
                index -= self.segments[position].len();
                position += 1;
            }
            (position, index)
        } else {
            let (mut position, mut start) = (self.segments.len(), self.len);
            while start > index {
                position -= 1;
                start -= self.segments[position].len();
            }
            (position, index - start)
        }
    }

    /// A part of one segment, whole segments, and a part of one more.
    pub fn range(&self, indexes: Range<usize>) -> (Elements<'_>, vec_deque::Iter<'_, Arc<Link>>, Elements<'_>) {
        if indexes.is_empty() {
            return Default::default();
        }
        let (first, start) = self.locate(indexes.start);
        let head = &self.segments[first];
        if start + indexes.len() <= head.len() {
            return (head.range(start..start + indexes.len()), <_>::default(), <_>::default());
        }
        let (last, end) = self.locate(indexes.end - 1);
        let tail = self.segments[last].range(0..end + 1);
        (head.range(start..head.len()), self.segments.range(first + 1..last), tail)
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limit: ListLimit) {
        self.len += 1;
        if let Some(position) = self.edge_position(end) {
            if has_room(&self.segments[position], element, limit) {
                return self.change(position, |segment| segment.push(end, element));
            }
            if self.segments[position].shared_bytes() == 0 {
                self.change(position, Segment::shrink_to_fit);
            }
        }
        self.add(if end == End::Front { 0 } else { self.segments.len() }, Segment::of(element));
    }

    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while count > 0
            && let Some(position) = self.edge_position(end)
        {
            if count < self.segments[position].len() {
                return self.change(position, |segment| segment.discard(end, count));
            }
            count -= self.segments[position].len();
            self.drop_segment(position);
            if self.segments.capacity() > 4 * self.segments.len().max(4) {
                self.segments.shrink_to(2 * self.segments.len());
            }
        }
    }

    pub fn insert(&mut self, index: usize, element: &[u8], limit: ListLimit) {
        if index == self.len {
            return self.push(End::Back, element, limit);
        }
        let (position, index) = self.locate(index);
        self.len += 1;
        self.insert_in(position, index, element, limit);
    }

    pub fn set(&mut self, index: usize, element: &[u8], limit: ListLimit) {
        let (position, index) = self.locate(index);
        let link = &mut self.segments[position];
        if link.len() == 1 {
            return replace(link, &mut self.totals, Segment::of(element));
        }
        let used_bytes = link.used_bytes_with(index, element);
        if limit.allows(link.len(), used_bytes) {
            if link.wants_patch(element) {
                return self.totals.around(link, |link| link.patch(index, element, used_bytes));
            }
            return self.change(position, |segment| segment.splice(index..index + 1, Some(element)));
        }
        self.change(position, |segment| segment.splice(index..index + 1, None));
        self.insert_in(position, index, element, limit);
    }

    fn insert_in(&mut self, position: usize, index: usize, element: &[u8], limit: ListLimit) {
        if has_room(&self.segments[position], element, limit) {
            return self.change(position, |segment| segment.splice(index..index, Some(element)));
        }
        if index > 0 && index < self.segments[position].len() {
            let tail = self.change(position, |segment| segment.split_off(index));
            self.add(position + 1, tail);
        }
        self.add(position + usize::from(index > 0), Segment::of(element));
        // The parts, and the neighbours on both sides, may now fit into fewer segments.
        for left in (position.saturating_sub(1)..position + 3).rev() {
            if left + 1 < self.segments.len() && fit_together(&self.segments[left], &self.segments[left + 1], limit) {
                let right = self.segments.remove(left + 1).expect("the position is in the chain");
                self.change(left, |segment| append(segment, &right));
                self.release(right);
            }
        }
    }

    pub fn remove(&mut self, element: &[u8], from: End, most: usize, limit: ListLimit) -> usize {
        let mut removed = 0;
        let mut visited: Vec<Arc<Link>> = Vec::new();
        // Segments leave from one end and return to it, so the work stops with the last match.
        while removed < most {
            let next = match from {
                End::Front => self.segments.pop_front(),
                End::Back => self.segments.pop_back(),
            };
            let Some(mut segment) = next else { break };
            if let Some(rest) = without_copies(segment.iter(), element, from, most - removed) {
                removed += segment.len() - rest.len();
                replace(&mut segment, &mut self.totals, rest);
            }
            match visited.last_mut() {
                _ if segment.len() == 0 => self.release(segment),
                Some(previous) if fit_together(previous, &segment, limit) => {
                    if from == End::Back {
                        std::mem::swap(previous, &mut segment);
                    }
                    change(previous, &mut self.totals, |left| append(left, &segment));
                    self.release(segment);
                }
                _ => visited.push(segment),
            }
        }
        for segment in visited.into_iter().rev() {
            match from {
                End::Front => self.segments.push_front(segment),
                End::Back => self.segments.push_back(segment),
            }
        }
        self.len -= removed;
        removed
    }

    fn add(&mut self, position: usize, segment: Segment) {
        let link = Link::Plain(segment);
        self.totals.add(&link);
        self.segments.insert(position, link.into());
    }

    #[inline]
    fn change<R>(&mut self, position: usize, write: impl FnOnce(&mut Segment) -> R) -> R {
        change(&mut self.segments[position], &mut self.totals, write)
    }

    fn drop_segment(&mut self, position: usize) {
        let segment = self.segments.remove(position).expect("the position is in the chain");
        self.release(segment);
    }

    /// Drops a segment that has left the chain.
    fn release(&mut self, segment: Arc<Link>) {
        self.totals.subtract(&segment);
        count_diverged(segment.shared_bytes());
    }
}

fn replace(link: &mut Arc<Link>, totals: &mut Totals, segment: Segment) {
    count_diverged(link.shared_bytes());
    totals.around(link, |link| *link = Link::Plain(segment).into());
}

/// Writes to a link's segment, and keeps the totals true.
#[inline]
fn change<R>(link: &mut Arc<Link>, totals: &mut Totals, write: impl FnOnce(&mut Segment) -> R) -> R {
    if let Link::Patched(_) = **link {
        totals.around(link, Link::merge);
    }
    let segment = link.edit();
    let before = segment.memory_usage();
    let result = write(segment);
    if segment.memory_usage() != before {
        totals.bytes = totals.bytes - block_size(before) + block_size(segment.memory_usage());
    }
    result
}

#[inline]
fn has_room(link: &Link, element: &[u8], limit: ListLimit) -> bool {
    limit.allows(link.len() + 1, link.used_bytes() + stored_size(element))
}

fn fit_together(left: &Link, right: &Link, limit: ListLimit) -> bool {
    limit.allows(left.len() + right.len(), left.used_bytes() + right.used_bytes())
}

fn append(left: &mut Segment, right: &Link) {
    right.iter().for_each(|element| left.push(End::Back, element));
    left.shrink_to_fit();
}
