//! A large list. No segment is empty, and only a segment of one element may exceed the limit.
//!
//! Such an element may be of any size, so no write copies its segment: it is kept or dropped whole.

use std::collections::{VecDeque, vec_deque};
use std::ops::Range;
use std::sync::Arc;

use super::{End, has_room, without_copies};
use crate::relocation::Judge;
use crate::sharing::{self, arc_size, block_size, count_diverged, is_shared};
use crate::types::ListLimit;
use crate::types::segment::{Elements, Segment, stored_size};

#[derive(Clone, Debug)]
pub struct Chain {
    segments: VecDeque<Arc<Segment>>,
    len: usize,
    /// The memory of all segments.
    segment_bytes: usize,
}

impl From<Segment> for Chain {
    fn from(segment: Segment) -> Self {
        let mut chain = Self { segments: VecDeque::new(), len: segment.len(), segment_bytes: 0 };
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

    pub fn segments(&self) -> &VecDeque<Arc<Segment>> {
        &self.segments
    }

    /// The size of the list of segments, which is what `clone` copies.
    pub fn index_bytes(&self) -> usize {
        block_size(self.segments.capacity() * size_of::<Arc<Segment>>())
    }

    pub fn memory_usage(&self) -> usize {
        self.index_bytes() + self.segment_bytes
    }

    pub fn shared_bytes(&self) -> usize {
        self.segments.iter().filter(|segment| is_shared(segment)).map(|segment| size_of_part(segment)).sum()
    }

    pub fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        let Some(segment) = self.segments.get_mut(cursor as usize) else { return 0 };
        if let Some(segment) = Arc::get_mut(segment) {
            segment.relocate(judge);
        }
        cursor + 1
    }

    pub fn edge(&self, end: End) -> Option<&Segment> {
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
    pub fn range(&self, indexes: Range<usize>) -> (Elements<'_>, vec_deque::Iter<'_, Arc<Segment>>, Elements<'_>) {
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
            if !is_shared(&self.segments[position]) {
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
        let segment = &self.segments[position];
        if segment.len() == 1 {
            let old = std::mem::replace(&mut self.segments[position], Segment::of(element).into());
            self.segment_bytes += size_of_part(&self.segments[position]);
            return self.release(old);
        }
        let old_size: usize = segment.range(index..index + 1).map(stored_size).sum();
        if limit.allows(segment.len(), segment.used_bytes() - old_size + stored_size(element)) {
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
        let mut visited: Vec<Arc<Segment>> = Vec::new();
        // Segments leave from one end and return to it, so the work stops with the last match.
        while removed < most {
            let next = match from {
                End::Front => self.segments.pop_front(),
                End::Back => self.segments.pop_back(),
            };
            let Some(mut segment) = next else { break };
            if let Some(rest) = without_copies(&segment, element, from, most - removed) {
                removed += segment.len() - rest.len();
                self.segment_bytes += size_of_part(&rest);
                self.release(std::mem::replace(&mut segment, rest.into()));
            }
            match visited.last_mut() {
                _ if segment.is_empty() => self.release(segment),
                Some(previous) if fit_together(previous, &segment, limit) => {
                    if from == End::Back {
                        std::mem::swap(previous, &mut segment);
                    }
                    change(previous, &mut self.segment_bytes, |left| append(left, &segment));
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
        self.segment_bytes += size_of_part(&segment);
        self.segments.insert(position, segment.into());
    }

    #[inline]
    fn change<R>(&mut self, position: usize, write: impl FnOnce(&mut Segment) -> R) -> R {
        change(&mut self.segments[position], &mut self.segment_bytes, write)
    }

    fn drop_segment(&mut self, position: usize) {
        let segment = self.segments.remove(position).expect("the position is in the chain");
        self.release(segment);
    }

    /// Drops a segment that has left the chain.
    fn release(&mut self, segment: Arc<Segment>) {
        self.segment_bytes -= size_of_part(&segment);
        if is_shared(&segment) {
            count_diverged(size_of_part(&segment));
        }
    }
}

#[inline]
fn size_of_part(segment: &Segment) -> usize {
    arc_size::<Segment>() + block_size(segment.memory_usage())
}

/// Writes to a segment, and keeps a total that includes its size true.
#[inline]
fn change<R>(segment: &mut Arc<Segment>, total_bytes: &mut usize, write: impl FnOnce(&mut Segment) -> R) -> R {
    let segment = sharing::edit(segment, |segment| block_size(segment.memory_usage()));
    let before = segment.memory_usage();
    let result = write(segment);
    if segment.memory_usage() != before {
        *total_bytes = *total_bytes - block_size(before) + block_size(segment.memory_usage());
    }
    result
}

fn fit_together(left: &Segment, right: &Segment, limit: ListLimit) -> bool {
    limit.allows(left.len() + right.len(), left.used_bytes() + right.used_bytes())
}

fn append(left: &mut Segment, right: &Segment) {
    right.iter().for_each(|element| left.push(End::Back, element));
    left.shrink_to_fit();
}
