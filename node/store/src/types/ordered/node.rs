//! The nodes of an ordered map.
//!
//! Invariants: no node is empty, all leaves are at one depth, and each [`Child`] has the first key
//! and the number of entries of the node below it.

use std::borrow::Borrow;
use std::sync::Arc;

use crate::sharing::{self, Footprint, arc_size, is_shared, vec_size};

/// A node this wide is split. It bounds what a write copies at each level.
const MAX_WIDTH: usize = 32;
/// Leaves with larger entries than this are half as wide.
const MAX_SMALL_ENTRY_BYTES: usize = 24;
/// The most slots by which a node grows at a time.
const GROWTH: usize = 4;

#[derive(Clone)]
pub enum Node<K, V> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

#[derive(Clone)]
pub struct Child<K, V> {
    first: K,
    len: usize,
    node: Arc<Node<K, V>>,
}

/// Reading.
impl<K, V> Node<K, V> {
    pub fn width(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn max_width(&self) -> usize {
        match self {
            Self::Leaf(_) if size_of::<(K, V)>() > MAX_SMALL_ENTRY_BYTES => MAX_WIDTH / 2,
            _ => MAX_WIDTH,
        }
    }

    /// A narrow node joins a neighbour that has room for it.
    fn is_narrow(&self) -> bool {
        self.width() < self.max_width() / 4
    }

    fn first_key(&self) -> &K {
        match self {
            Self::Leaf(entries) => &entries[0].0,
            Self::Branch(children) => &children[0].first,
        }
    }

    fn slot_bytes(&self) -> usize {
        match self {
            Self::Leaf(entries) => vec_size(entries),
            Self::Branch(children) => vec_size(children),
        }
    }

    /// The last entry whose key passes a test that only low keys pass.
    pub fn last_where(&self, is_low: impl Fn(&K) -> bool) -> Option<&(K, V)> {
        match self {
            Self::Leaf(entries) => entries[..entries.partition_point(|(key, _)| is_low(key))].last(),
            Self::Branch(children) => children[search(children, &is_low)].node.last_where(is_low),
        }
    }

    /// The first entry whose key fails a test that only low keys pass.
    pub fn first_after(&self, is_low: &impl Fn(&K) -> bool) -> Option<&(K, V)> {
        match self {
            Self::Leaf(entries) => entries.get(entries.partition_point(|(key, _)| is_low(key))),
            Self::Branch(children) => {
                children[search(children, is_low)..].iter().find_map(|child| child.node.first_after(is_low))
            }
        }
    }

    /// The number of entries whose keys pass a test that only low keys pass.
    pub fn count_while(&self, is_low: impl Fn(&K) -> bool) -> usize {
        match self {
            Self::Leaf(entries) => entries.partition_point(|(key, _)| is_low(key)),
            Self::Branch(children) => {
                let index = search(children, &is_low);
                total_len(&children[..index]) + children[index].node.count_while(is_low)
            }
        }
    }

    /// The leaf that holds the entry at `rank`, and the entry's index there.
    pub fn leaf_at(&self, mut rank: usize) -> (&[(K, V)], usize) {
        match self {
            Self::Leaf(entries) => (entries, rank),
            Self::Branch(children) => {
                let mut index = 0;
                while rank >= children[index].len {
                    rank -= children[index].len;
                    index += 1;
                }
                children[index].node.leaf_at(rank)
            }
        }
    }
}

/// Writing. Each step down copies the node that it enters, if a clone holds that node too.
impl<K: Ord + Clone, V: Clone> Node<K, V> {
    pub fn edit(node: &mut Arc<Self>) -> &mut Self {
        sharing::edit(node, Self::slot_bytes)
    }

    /// The value of the entry that [`Self::last_where`] finds, which must exist.
    pub fn last_where_mut(&mut self, is_low: impl Fn(&K) -> bool) -> &mut V {
        match self {
            Self::Leaf(entries) => {
                let index = entries.partition_point(|(key, _)| is_low(key)) - 1;
                &mut entries[index].1
            }
            Self::Branch(children) => {
                let index = search(children, &is_low);
                Self::edit(&mut children[index].node).last_where_mut(is_low)
            }
        }
    }

    /// Returns the value that the key had. The caller splits this node if it has become too wide.
    pub fn insert(&mut self, key: K, value: V, is_highest: bool) -> Option<V> {
        match self {
            Self::Leaf(entries) => match entries.binary_search_by(|(other, _)| other.cmp(&key)) {
                Ok(index) => Some(std::mem::replace(&mut entries[index].1, value)),
                Err(index) => {
                    insert_at(entries, index, (key, value));
                    None
                }
            },
            Self::Branch(children) => {
                let index = search(children, |first| *first <= key);
                let child = &mut children[index];
                if key < child.first {
                    child.first = key.clone();
                }
                let node = Self::edit(&mut child.node);
                let old = node.insert(key, value, is_highest);
                child.len += usize::from(old.is_none());
                if let Some(right) = node.split_if_wide(is_highest) {
                    child.len -= right.len;
                    insert_at(children, index + 1, right);
                }
                old
            }
        }
    }

    /// Keys mostly come in ascending order. So after the highest key the node stays full, since
    /// nothing more is likely to go into it.
    pub fn split_if_wide(&mut self, is_after_highest: bool) -> Option<Child<K, V>> {
        let max_width = self.max_width();
        if self.width() < max_width {
            return None;
        }
        let kept = if is_after_highest { max_width - 1 } else { max_width / 2 };
        let right = match self {
            Self::Leaf(entries) => Self::Leaf(split_at(entries, kept)),
            Self::Branch(children) => Self::Branch(split_at(children, kept)),
        };
        Some(Child::of(Arc::new(right)))
    }

    /// The key must be there. The caller drops this node if it has become empty.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> (K, V)
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(entries) => {
                let index = entries.partition_point(|(other, _)| other.borrow() < key);
                remove_at(entries, index)
            }
            Self::Branch(children) => {
                let index = search(children, |first| first.borrow() <= key);
                let child = &mut children[index];
                let entry = Self::edit(&mut child.node).remove(key);
                child.len -= 1;
                if child.len == 0 {
                    remove_at(children, index);
                    return entry;
                }
                if child.first.borrow() == key {
                    child.first = child.node.first_key().clone();
                }
                if child.node.is_narrow() {
                    join_a_neighbour(children, index);
                }
                entry
            }
        }
    }

    /// The node below, if this one is a branch with a single child.
    pub fn only_child(&self) -> Option<Arc<Self>> {
        match self {
            Self::Branch(children) if children.len() == 1 => Some(children[0].node.clone()),
            _ => None,
        }
    }
}

impl<K: Clone, V> Child<K, V> {
    pub fn of(node: Arc<Node<K, V>>) -> Self {
        let len = match &*node {
            Node::Leaf(entries) => entries.len(),
            Node::Branch(children) => total_len(children),
        };
        Self { first: node.first_key().clone(), len, node }
    }
}

impl<K, V: Footprint> Footprint for Arc<Node<K, V>> {
    fn total_bytes(&self) -> usize {
        let below = match &**self {
            Node::Leaf(_) if !V::HAS_PARTS => 0,
            Node::Leaf(entries) => entries.iter().map(|(_, value)| value.total_bytes()).sum(),
            Node::Branch(children) => children.iter().map(|child| child.node.total_bytes()).sum(),
        };
        arc_size::<Node<K, V>>() + self.slot_bytes() + below
    }

    fn shared_bytes(&self) -> usize {
        match &**self {
            _ if is_shared(self) => self.total_bytes(),
            Node::Leaf(_) if !V::HAS_PARTS => 0,
            Node::Leaf(entries) => entries.iter().map(|(_, value)| value.shared_bytes()).sum(),
            Node::Branch(children) => children.iter().map(|child| child.node.shared_bytes()).sum(),
        }
    }
}

/// The last child that starts with a low key, or else the first.
fn search<K, V>(children: &[Child<K, V>], is_low: impl Fn(&K) -> bool) -> usize {
    children[1..].partition_point(|child| is_low(&child.first))
}

fn total_len<K, V>(children: &[Child<K, V>]) -> usize {
    children.iter().map(|child| child.len).sum()
}

fn insert_at<T>(slots: &mut Vec<T>, index: usize, slot: T) {
    if slots.len() == slots.capacity() {
        slots.reserve_exact(slots.len().min(GROWTH - slots.len() % GROWTH).max(1));
    }
    slots.insert(index, slot);
}

fn remove_at<T>(slots: &mut Vec<T>, index: usize) -> T {
    let slot = slots.remove(index);
    if slots.capacity() > 2 * (slots.len() + GROWTH) {
        slots.shrink_to(slots.len() + GROWTH);
    }
    slot
}

fn split_at<T>(slots: &mut Vec<T>, kept: usize) -> Vec<T> {
    let rest = slots.split_off(kept);
    slots.shrink_to(kept.next_multiple_of(GROWTH));
    rest
}

fn join_a_neighbour<K: Ord + Clone, V: Clone>(children: &mut Vec<Child<K, V>>, index: usize) {
    let max_width = children[index].node.max_width();
    let fits = |&left: &usize| children[left].node.width() + children[left + 1].node.width() < max_width;
    let Some(left) = (index.saturating_sub(1)..(index + 1).min(children.len() - 1)).find(fits) else { return };
    let mut right = remove_at(children, left + 1);
    children[left].len += right.len;
    match (Node::edit(&mut children[left].node), Node::edit(&mut right.node)) {
        (Node::Leaf(entries), Node::Leaf(more)) => append(entries, more),
        (Node::Branch(nodes), Node::Branch(more)) => append(nodes, more),
        _ => unreachable!("all leaves are at one depth"),
    }
}

fn append<T>(slots: &mut Vec<T>, more: &mut Vec<T>) {
    slots.reserve_exact(more.len());
    slots.append(more);
}
