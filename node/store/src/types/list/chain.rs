//! A large list. No segment is empty, and only a segment of one element may exceed the limit.

use std::collections::{VecDeque, vec_deque};
use std::ops::Range;
use std::sync::Arc;

use super::{End, has_room, without_copies};
use crate::relocation::Judge;
use crate::types::ListLimit;
use crate::types::segment::{Elements, Segment};

#[derive(Clone, Debug)]
pub struct Chain {
    segments: VecDeque<Arc<Segment>>,
    len: usize,
}

impl From<Segment> for Chain {
    fn from(segment: Segment) -> Self {
        let len = segment.len();
        Self { segments: (len > 0).then(|| Arc::new(segment)).into_iter().collect(), len }
    }
}

impl Chain {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn segments(&self) -> &VecDeque<Arc<Segment>> {
        &self.segments
    }

    pub fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        let Some(segment) = self.segments.get_mut(cursor as usize) else { return 0 };
        Arc::get_mut(segment).into_iter().for_each(|segment| segment.relocate(judge));
        cursor + 1
    }

    pub fn edge(&self, end: End) -> Option<&Segment> {
        let segment = if end == End::Front { self.segments.front() } else { self.segments.back() };
        segment.map(Arc::as_ref)
    }

    fn edge_mut(&mut self, end: End) -> Option<&mut Arc<Segment>> {
        match end {
            End::Front => self.segments.front_mut(),
            End::Back => self.segments.back_mut(),
        }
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
        match self.edge_mut(end).map(Arc::make_mut) {
            Some(segment) if has_room(segment, element, limit) => return segment.push(end, element),
            Some(full) => full.shrink_to_fit(),
            None => {}
        }
        match end {
            End::Front => self.segments.push_front(Segment::of(element).into()),
            End::Back => self.segments.push_back(Segment::of(element).into()),
        }
    }

    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while count > 0
            && let Some(segment) = self.edge_mut(end)
        {
            if count < segment.len() {
                return Arc::make_mut(segment).discard(end, count);
            }
            count -= segment.len();
            match end {
                End::Front => self.segments.pop_front(),
                End::Back => self.segments.pop_back(),
            };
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
        let segment = Arc::make_mut(&mut self.segments[position]);
        segment.splice(index..index + 1, Some(element));
        if segment.len() > 1 && !limit.allows(segment.len(), segment.used_bytes()) {
            segment.splice(index..index + 1, None);
            self.insert_in(position, index, element, limit);
        }
    }

    fn insert_in(&mut self, position: usize, index: usize, element: &[u8], limit: ListLimit) {
        let segment = Arc::make_mut(&mut self.segments[position]);
        if has_room(segment, element, limit) {
            return segment.splice(index..index, Some(element));
        }
        let tail = segment.split_off(index);
        self.segments.insert(position + 1, Segment::of(element).into());
        self.segments.insert(position + 2, tail.into());
        // The three parts, and the neighbours on both sides, may now fit into fewer segments.
        for left in (position.saturating_sub(1)..position + 3).rev() {
            if let Some(right) = self.segments.get(left + 1).cloned()
                && absorb(&mut self.segments[left], &right, limit)
            {
                self.segments.remove(left + 1);
            }
        }
    }

    pub fn remove(&mut self, element: &[u8], from: End, most: usize, limit: ListLimit) -> usize {
        let (mut removed, mut visited) = (0, VecDeque::new());
        // Segments leave from one end and return to it, so the work stops with the last match.
        while removed < most {
            let next = match from {
                End::Front => self.segments.pop_front(),
                End::Back => self.segments.pop_back(),
            };
            let Some(mut segment) = next else { break };
            if let Some(rest) = without_copies(&segment, element, from, most - removed) {
                removed += segment.len() - rest.len();
                segment = rest.into();
            }
            let merged = visited.back_mut().is_some_and(|previous| match from {
                End::Front => absorb(previous, &segment, limit),
                End::Back => {
                    let merged = absorb(&mut segment, previous, limit);
                    if merged {
                        std::mem::swap(previous, &mut segment);
                    }
                    merged
                }
            });
            if !merged && !segment.is_empty() {
                visited.push_back(segment);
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
}

/// Adds the elements of `right` to the end of `left` if they fit, or if either is empty.
fn absorb(left: &mut Arc<Segment>, right: &Arc<Segment>, limit: ListLimit) -> bool {
    if left.is_empty() {
        *left = right.clone();
    } else if !right.is_empty() {
        if !limit.allows(left.len() + right.len(), left.used_bytes() + right.used_bytes()) {
            return false;
        }
        let left = Arc::make_mut(left);
        right.iter().for_each(|element| left.push(End::Back, element));
        left.shrink_to_fit();
    }
    true
}
