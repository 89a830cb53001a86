//! Walks over an ordered map from either end, a leaf at a time.

use std::ops::Range;
use std::slice;

use super::node::Node;

pub struct Iter<'a, K, V> {
    root: Option<&'a Node<K, V>>,
    front: slice::Iter<'a, (K, V)>,
    /// The ranks of the entries between `front` and `back`.
    middle: Range<usize>,
    back: slice::Iter<'a, (K, V)>,
}

impl<'a, K, V> Iter<'a, K, V> {
    pub(super) fn new(root: Option<&'a Node<K, V>>, ranks: Range<usize>) -> Self {
        Self { root, front: [].iter(), middle: ranks, back: [].iter() }
    }
}

impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self { root: self.root, front: self.front.clone(), middle: self.middle.clone(), back: self.back.clone() }
    }
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.front.len() == 0 && !self.middle.is_empty() {
            let (leaf, index) = self.root?.leaf_at(self.middle.start);
            let taken = self.middle.len().min(leaf.len() - index);
            self.front = leaf[index..index + taken].iter();
            self.middle.start += taken;
        }
        let (key, value) = self.front.next().or_else(|| self.back.next())?;
        Some((key, value))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.middle.len() + self.back.len();
        (len, Some(len))
    }
}

impl<K, V> DoubleEndedIterator for Iter<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.middle.is_empty() {
            let (leaf, index) = self.root?.leaf_at(self.middle.end - 1);
            let taken = self.middle.len().min(index + 1);
            self.back = leaf[index + 1 - taken..=index].iter();
            self.middle.end -= taken;
        }
        let (key, value) = self.back.next_back().or_else(|| self.front.next_back())?;
        Some((key, value))
    }
}

impl<K, V> ExactSizeIterator for Iter<'_, K, V> {}
