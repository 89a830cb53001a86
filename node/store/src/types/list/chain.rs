//! A large list. No segment is empty, and only a segment of one element may exceed the limit.

use std::collections::{VecDeque, vec_deque};
use std::ops::Range;

use super::{End, has_room, remove_copies};
use crate::types::ListLimit;
use crate::types::segment::{Elements, Segment};

#[derive(Clone, Debug)]
pub struct Chain {
    segments: VecDeque<Segment>,
    len: usize,
}

impl From<Segment> for Chain {
    fn from(segment: Segment) -> Self {
        let len = segment.len();
        Self { segments: (len > 0).then_some(segment).into_iter().collect(), len }
    }
}

impl Chain {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn segments(&self) -> &VecDeque<Segment> {
        &self.segments
    }

    pub fn edge(&self, end: End) -> Option<&Segment> {
        match end {
            End::Front => self.segments.front(),
            End::Back => self.segments.back(),
        }
    }

    fn edge_mut(&mut self, end: End) -> Option<&mut Segment> {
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
    pub fn range(&self, indexes: Range<usize>) -> (Elements<'_>, vec_deque::Iter<'_, Segment>, Elements<'_>) {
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
        match self.edge_mut(end) {
            Some(segment) if has_room(segment, element, limit) => return segment.push(end, element),
            Some(full) => full.shrink_to_fit(),
            None => {}
        }
        match end {
            End::Front => self.segments.push_front(Segment::of(element)),
            End::Back => self.segments.push_back(Segment::of(element)),
        }
    }

    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while count > 0
            && let Some(segment) = self.edge_mut(end)
        {
            if count < segment.len() {
                return segment.discard(end, count);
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
        let segment = &mut self.segments[position];
        segment.splice(index..index + 1, Some(element));
        if segment.len() > 1 && !limit.allows(segment.len(), segment.used_bytes()) {
            segment.splice(index..index + 1, None);
            self.insert_in(position, index, element, limit);
        }
    }

    fn insert_in(&mut self, position: usize, index: usize, element: &[u8], limit: ListLimit) {
        let segment = &mut self.segments[position];
        if has_room(segment, element, limit) {
            return segment.splice(index..index, Some(element));
        }
        let tail = segment.split_off(index);
        self.segments.insert(position + 1, Segment::of(element));
        self.segments.insert(position + 2, tail);
        // The three parts, and the neighbours on both sides, may now fit into fewer segments.
        for left in (position.saturating_sub(1)..position + 3).rev() {
            if left + 1 < self.segments.len() {
                let mut right = std::mem::take(&mut self.segments[left + 1]);
                if absorb(&mut self.segments[left], &mut right, limit) {
                    self.segments.remove(left + 1);
                } else {
                    self.segments[left + 1] = right;
                }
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
            removed += remove_copies(&mut segment, element, from, most - removed);
            let merged = visited.back_mut().is_some_and(|previous| match from {
                End::Front => absorb(previous, &mut segment, limit),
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

/// Moves the elements of `right` to the end of `left` if they fit, or if either is empty.
fn absorb(left: &mut Segment, right: &mut Segment, limit: ListLimit) -> bool {
    if left.is_empty() {
        std::mem::swap(left, right);
    } else if limit.allows(left.len() + right.len(), left.used_bytes() + right.used_bytes()) {
        std::mem::take(right).iter().for_each(|element| left.push(End::Back, element));
        left.shrink_to_fit();
    }
    right.is_empty()
}
