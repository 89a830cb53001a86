//! An ordered map whose clones share their nodes: a B-tree that is copied on write.
//!
//! A clone takes constant time. A write then copies one node of each level, of up to about a
//! kilobyte. Keys and values are cloned with their node, so cloning them must not allocate.

mod iter;
mod node;

use std::borrow::Borrow;
use std::fmt;
use std::ops::{Bound, Index, RangeBounds};
use std::sync::Arc;

pub use self::iter::Iter;
use self::node::{Child, Node};
use crate::sharing::{Footprint, count_diverged};

#[derive(Clone)]
pub struct OrderedMap<K, V> {
    root: Option<Arc<Node<K, V>>>,
    len: usize,
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> OrderedMap<K, V> {
    pub const fn new() -> Self {
        Self { root: None, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter::new(self.root.as_deref(), 0..self.len)
    }

    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> + ExactSizeIterator + Clone {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = &V> + ExactSizeIterator + Clone {
        self.iter().map(|(_, value)| value)
    }

    pub fn first_key_value(&self) -> Option<(&K, &V)> {
        self.iter().next()
    }

    pub fn last_key_value(&self) -> Option<(&K, &V)> {
        let (key, value) = self.root.as_ref()?.last_where(|_| true)?;
        Some((key, value))
    }

    /// The entry with the highest key that is not above `key`.
    pub fn at_or_before<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.root.as_ref()?.last_where(|other| other.borrow() <= key)?;
        Some((key, value))
    }

    /// The entry with the lowest key that is not below `key`.
    pub fn at_or_after<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.root.as_ref()?.first_after(&|other: &K| other.borrow() < key)?;
        Some((key, value))
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let (found, value) = self.at_or_before(key)?;
        (found.borrow() == key).then_some(value)
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    pub fn range<Q: Ord + ?Sized>(&self, keys: impl RangeBounds<Q>) -> Iter<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let Some(root) = self.root.as_deref() else { return self.iter() };
        let below = |bound: &Q| root.count_while(|key| key.borrow() < bound);
        let up_to = |bound: &Q| root.count_while(|key| key.borrow() <= bound);
        let start = match keys.start_bound() {
            Bound::Included(bound) => below(bound),
            Bound::Excluded(bound) => up_to(bound),
            Bound::Unbounded => 0,
        };
        let end = match keys.end_bound() {
            Bound::Included(bound) => up_to(bound),
            Bound::Excluded(bound) => below(bound),
            Bound::Unbounded => self.len,
        };
        Iter::new(Some(root), start..end.max(start))
    }

    /// An estimate of the nodes' size that takes constant time. They are between half full and full.
    pub(crate) fn estimated_node_bytes(&self) -> usize {
        self.len * size_of::<(K, V)>() * 11 / 8
    }
}

/// A write that finds nothing to change copies nothing.
impl<K: Ord + Clone, V: Clone + Footprint> OrderedMap<K, V> {
    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.get(key)?;
        Some(Node::edit(self.root.as_mut()?).last_where_mut(|other| other.borrow() <= key))
    }

    pub fn last_value_mut(&mut self) -> Option<&mut V> {
        Some(Node::edit(self.root.as_mut()?).last_where_mut(|_| true))
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let is_highest = self.last_key_value().is_none_or(|(last, _)| *last < key);
        let root = self.root.get_or_insert_with(|| Arc::new(Node::Leaf(Vec::new())));
        let node = Node::edit(root);
        let old = node.insert(key, value, is_highest);
        if let Some(right) = node.split_if_wide(is_highest) {
            *root = Arc::new(Node::Branch(vec![Child::of(root.clone()), right]));
        }
        match &old {
            Some(old) => count_diverged(old.shared_bytes()),
            None => self.len += 1,
        }
        old
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.remove_entry(key).map(|(_, value)| value)
    }

    /// The map keeps no copy of the key that it returns.
    pub fn remove_entry<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
    {
        self.get(key)?;
        let root = self.root.as_mut()?;
        let (key, value) = Node::edit(root).remove(key);
        while let Some(child) = root.only_child() {
            *root = child;
        }
        self.len -= 1;
        if self.len == 0 {
            self.root = None;
        }
        count_diverged(value.shared_bytes());
        Some((key, value))
    }
}

/// It visits every node. What the keys point to is left out.
impl<K, V: Footprint> Footprint for OrderedMap<K, V> {
    fn total_bytes(&self) -> usize {
        self.root.as_ref().map_or(0, Footprint::total_bytes)
    }

    fn shared_bytes(&self) -> usize {
        self.root.as_ref().map_or(0, Footprint::shared_bytes)
    }
}

impl<K: Borrow<Q>, Q: Ord + ?Sized, V> Index<&Q> for OrderedMap<K, V> {
    type Output = V;

    fn index(&self, key: &Q) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

impl<'a, K, V> IntoIterator for &'a OrderedMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Iter<'a, K, V> {
        self.iter()
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for OrderedMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

/// The keys of an [`OrderedMap`] without values.
#[derive(Clone, Debug, Default)]
pub struct OrderedSet<K>(pub(crate) OrderedMap<K, ()>);

impl<K: Ord> OrderedSet<K> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &K> + ExactSizeIterator + Clone {
        self.0.keys()
    }

    pub fn range<R: RangeBounds<K>>(&self, keys: R) -> impl DoubleEndedIterator<Item = &K> + ExactSizeIterator {
        self.0.range(keys).map(|(key, ())| key)
    }
}
