//! One link of a list's chain: a segment, or a shared segment with a few of its elements replaced.
//!
//! Invariants: the base of a patched link is a plain link. Replacements are in the order of their indexes.

use std::ops::Range;
use std::sync::Arc;

use crate::shared_bytes::SharedBytes;
use crate::sharing::{self, arc_size, block_size, count_diverged, is_shared, vec_size};
use crate::types::segment::{self, Segment, stored_size};

/// Beyond either of these, the segment is copied instead.
const MAX_REPLACEMENTS: usize = 8;
const MAX_REPLACEMENT_BYTES: usize = 1024;

/// An index into a segment, and the element that stands there now.
type Replacement = (usize, SharedBytes);

#[derive(Clone, Debug)]
pub enum Link {
    Plain(Segment),
    Patched(Box<Patch>),
}

#[derive(Clone, Debug)]
pub struct Patch {
    base: Arc<Link>,
    replacements: Vec<Replacement>,
    /// What the segment would use with the replacements in it.
    used_bytes: usize,
}

/// Reading.
impl Link {
    #[inline]
    fn base(&self) -> &Segment {
        let plain = if let Self::Patched(patch) = self { &*patch.base } else { self };
        let Self::Plain(segment) = plain else { unreachable!("a base is plain") };
        segment
    }

    #[inline]
    fn replacements(&self) -> &[Replacement] {
        if let Self::Patched(patch) = self { &patch.replacements } else { &[] }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.base().len()
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        match self {
            Self::Plain(segment) => segment.used_bytes(),
            Self::Patched(patch) => patch.used_bytes,
        }
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements { stored: self.base().iter(), indexes: 0..self.len(), replacements: self.replacements() }
    }

    pub fn range(&self, indexes: Range<usize>) -> Elements<'_> {
        Elements { stored: self.base().range(indexes.clone()), indexes, replacements: self.replacements() }
    }

    /// A copy of the elements as a reader sees them.
    pub fn to_segment(&self) -> Segment {
        let mut segment = self.base().clone();
        for (index, element) in self.replacements() {
            segment.splice(*index..index + 1, Some(element));
        }
        segment
    }

    pub fn memory_usage(&self) -> usize {
        arc_size::<Self>() + block_size(self.base().memory_usage()) + self.patch_bytes()
    }

    /// What merging its patch would free.
    pub fn patch_bytes(&self) -> usize {
        let Self::Patched(patch) = self else { return 0 };
        let elements: usize = patch.replacements.iter().map(|(_, element)| element.memory_usage()).sum();
        arc_size::<Self>() + block_size(size_of::<Patch>()) + vec_size(&patch.replacements) + elements
    }

    pub fn shared_bytes(self: &Arc<Self>) -> usize {
        match &**self {
            _ if is_shared(self) => self.memory_usage(),
            Self::Patched(patch) => patch.base.shared_bytes(),
            Self::Plain(_) => 0,
        }
    }
}

/// Writing.
impl Link {
    /// Whether an element is better replaced by [`Self::patch`] than in the segment.
    pub fn wants_patch(self: &Arc<Self>, element: &[u8]) -> bool {
        let has_room = self.replacements().len() < MAX_REPLACEMENTS && element.len() <= MAX_REPLACEMENT_BYTES;
        has_room && self.shared_bytes() > 0
    }

    /// Replaces an element and leaves the segment as it is. `used_bytes` is the link's new size.
    pub fn patch(self: &mut Arc<Self>, index: usize, element: &[u8], used_bytes: usize) {
        let base = if let Self::Patched(patch) = &**self { patch.base.clone() } else { self.clone() };
        let mut replacements = Vec::with_capacity(self.replacements().len() + 1);
        replacements.extend(self.replacements().iter().filter(|(other, _)| *other != index).cloned());
        let place = replacements.partition_point(|(other, _)| *other < index);
        replacements.insert(place, (index, SharedBytes::new(element)));
        let patched = Self::Patched(Box::new(Patch { base, replacements, used_bytes }));
        let freed_bytes = if is_shared(self) { 0 } else { self.patch_bytes() };
        count_diverged(patched.patch_bytes().saturating_sub(freed_bytes));
        *self = Arc::new(patched);
    }

    /// Makes it plain, and returns the number of elements that were written into the segment.
    #[cold]
    pub fn merge(self: &mut Arc<Self>) -> usize {
        let count = self.replacements().len();
        count_diverged(self.shared_bytes());
        *self = Arc::new(Self::Plain(self.to_segment()));
        count
    }

    /// The segment of a plain link, which is copied if a clone holds it too.
    #[inline]
    pub fn edit(self: &mut Arc<Self>) -> &mut Segment {
        match sharing::edit(self, |link| block_size(link.base().memory_usage())) {
            Self::Plain(segment) => segment,
            Self::Patched(_) => unreachable!("the patch has been merged"),
        }
    }

    /// What the link would use if `element` stood at `index`.
    pub fn used_bytes_with(&self, index: usize, element: &[u8]) -> usize {
        let old_size: usize = self.range(index..index + 1).map(stored_size).sum();
        self.used_bytes() - old_size + stored_size(element)
    }
}

#[derive(Clone, Default)]
pub struct Elements<'a> {
    stored: segment::Elements<'a>,
    /// Those of `stored`. They matter only if there are replacements.
    indexes: Range<usize>,
    replacements: &'a [Replacement],
}

impl<'a> Elements<'a> {
    #[cold]
    fn replacement_at(&self, index: usize) -> Option<&'a [u8]> {
        self.replacements.iter().find(|(other, _)| *other == index).map(|(_, element)| &**element)
    }
}

impl<'a> From<segment::Elements<'a>> for Elements<'a> {
    #[inline]
    fn from(stored: segment::Elements<'a>) -> Self {
        Self { stored, ..Self::default() }
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let stored = self.stored.next();
        if self.replacements.is_empty() {
            return stored;
        }
        let index = self.indexes.next()?;
        self.replacement_at(index).or(stored)
    }

    /// Asks only once whether there are replacements, which a long LRANGE notices.
    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, mut folded: B, mut step: F) -> B {
        if self.replacements.is_empty() {
            return self.stored.fold(folded, step);
        }
        for element in self {
            folded = step(folded, element);
        }
        folded
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let stored = self.stored.next_back();
        if self.replacements.is_empty() {
            return stored;
        }
        let index = self.indexes.next_back()?;
        self.replacement_at(index).or(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_is_no_larger_than_a_segment() {
        assert_eq!(size_of::<Link>(), size_of::<Segment>());
    }
}
