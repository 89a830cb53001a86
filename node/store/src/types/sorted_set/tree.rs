//! A B-tree whose branches count the items below them, so it is searched by order or by rank.
//!
//! Leaves hold one pointer an item. A branch keeps each child's first item, and a copy of its
//! score, so that a search reads no item before it reaches a leaf unless scores tie.

use std::ops::Range;
use std::sync::Arc;

use super::indexed::Item;
use super::leaf::{Leaf, Slot, prefetch_all};
use super::{Order, Scored};
use crate::sharing::{self, vec_size};

/// A node this wide is split. Half of such a leaf fills its block exactly.
const MAX_WIDTH: usize = 36;
/// A node this narrow joins its neighbour.
const MIN_WIDTH: usize = MAX_WIDTH / 4;
/// Branches grow by a few slots at a time, so a half-full one wastes no memory.
const GROWTH: usize = 4;

/// Each is shared between clones until one of them changes it.
#[derive(Clone, Debug)]
enum Node {
    Leaf(Leaf),
    Branch(Arc<Vec<Child>>),
}

#[derive(Clone, Debug)]
struct Child {
    first_score: f64,
    first: Item,
    count: usize,
    node: Node,
}

/// An item that is in the tree.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Item(Scored<'a>),
    Rank(usize),
}

#[derive(Clone, Debug, Default)]
pub struct Tree {
    root: Node,
}

impl Tree {
    /// The number of leading items that pass a test which only low items pass.
    pub fn count_while(&self, is_low: impl Fn(f64, &Item) -> bool) -> usize {
        let (mut node, mut passed) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return passed + items.count_while(is_low),
                Node::Branch(children) => {
                    let index = search_branch(children, &is_low);
                    passed += total(&children[..index]);
                    node = &children[index].node;
                }
            }
        }
    }

    pub fn rank_of(&self, target: Scored<'_>) -> usize {
        self.count_while(at_most(target)) - 1
    }

    pub fn range(&self, mut ranks: Range<usize>, order: Order) -> impl Iterator<Item = Scored<'_>> {
        let mut run = [].iter();
        std::iter::from_fn(move || {
            if run.len() == 0 && !ranks.is_empty() {
                run = self.take_run(&mut ranks, order).iter();
                prefetch_all(run.as_slice());
            }
            let item = if order == Order::Ascending { run.next() } else { run.next_back() };
            item?.as_ref().map(Item::scored)
        })
    }

    /// Takes from one end of `ranks` those that lie in one leaf.
    fn take_run(&self, ranks: &mut Range<usize>, order: Order) -> &[Slot] {
        let mut rank = if order == Order::Ascending { ranks.start } else { ranks.end - 1 };
        let mut node = &self.root;
        let items = loop {
            match node {
                Node::Leaf(items) => break items.filled(),
                Node::Branch(children) => node = &children[descend(children, &mut rank)].node,
            }
        };
        if order == Order::Ascending {
            let len = ranks.len().min(items.len() - rank);
            ranks.start += len;
            &items[rank..rank + len]
        } else {
            let len = ranks.len().min(rank + 1);
            ranks.end -= len;
            &items[rank + 1 - len..=rank]
        }
    }

    /// The item's member must not be in the tree.
    pub fn insert(&mut self, item: Item) {
        self.root.insert(item);
        if let Some(right) = self.root.split_if_wide() {
            let left = std::mem::take(&mut self.root);
            self.root = Node::Branch(Arc::new(vec![left.into(), right.into()]));
        }
    }

    pub fn remove(&mut self, target: Target<'_>) -> Item {
        let (item, _) = self.root.remove(target);
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = edit(children).remove(0).node;
        }
        item
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

impl Node {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn first(&self) -> &Item {
        match self {
            Self::Leaf(items) => items.first(),
            Self::Branch(children) => &children[0].first,
        }
    }

    /// Returns whether the item is now the node's first.
    fn insert(&mut self, item: Item) -> bool {
        match self {
            Self::Leaf(items) => {
                let index = items.count_while(at_most(item.scored()));
                items.insert(index, item);
                index == 0
            }
            Self::Branch(children) => {
                let children = edit(children);
                let index = search_branch(children, at_most(item.scored()));
                let is_first = children[index].node.insert(item);
                children[index].count += 1;
                if is_first {
                    children[index].refresh_first();
                }
                split_child(children, index);
                is_first && index == 0
            }
        }
    }

    /// Returns the item, and whether it was the node's first.
    fn remove(&mut self, mut target: Target<'_>) -> (Item, bool) {
        match self {
            Self::Leaf(items) => {
                let index = match target {
                    Target::Item(item) => items.count_while(at_most(item)) - 1,
                    Target::Rank(rank) => rank,
                };
                (items.remove(index), index == 0)
            }
            Self::Branch(children) => {
                let children = edit(children);
                let index = match &mut target {
                    Target::Item(item) => search_branch(children, at_most(*item)),
                    Target::Rank(rank) => descend(children, rank),
                };
                let (item, was_first) = children[index].node.remove(target);
                children[index].count -= 1;
                if was_first {
                    children[index].refresh_first();
                }
                if children[index].node.width() < MIN_WIDTH {
                    join_children(children, index.saturating_sub(1));
                }
                (item, was_first && index == 0)
            }
        }
    }

    fn split_if_wide(&mut self) -> Option<Self> {
        fn upper_half(slots: &mut Vec<Child>) -> Vec<Child> {
            let upper = slots.split_off(slots.len() / 2);
            slots.shrink_to_fit();
            upper
        }
        (self.width() >= MAX_WIDTH).then(|| match self {
            Self::Leaf(items) => Self::Leaf(items.split_off_half()),
            Self::Branch(children) => Self::Branch(Arc::new(upper_half(edit(children)))),
        })
    }
}

impl From<Node> for Child {
    fn from(node: Node) -> Self {
        let count = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => total(children),
        };
        Self { first_score: node.first().score(), first: node.first().clone(), count, node }
    }
}

impl Child {
    fn refresh_first(&mut self) {
        self.first = self.node.first().clone();
        self.first_score = self.first.score();
    }
}

#[inline]
fn edit(branch: &mut Arc<Vec<Child>>) -> &mut Vec<Child> {
    sharing::edit(branch, vec_size)
}

fn at_most(target: Scored<'_>) -> impl Fn(f64, &Item) -> bool {
    move |score, item| score < target.score || (score == target.score && item.member() <= target.member)
}

fn total(children: &[Child]) -> usize {
    children.iter().map(|child| child.count).sum()
}

/// The last child that starts with a low item, or else the first.
fn search_branch(children: &[Child], is_low: impl Fn(f64, &Item) -> bool) -> usize {
    children[1..].partition_point(|child| is_low(child.first_score, &child.first))
}

/// The child that holds `rank`, which becomes the rank inside that child.
fn descend(children: &[Child], rank: &mut usize) -> usize {
    let mut index = 0;
    while *rank >= children[index].count {
        *rank -= children[index].count;
        index += 1;
    }
    index
}

fn insert_at(slots: &mut Vec<Child>, index: usize, slot: Child) {
    if slots.len() == slots.capacity() {
        slots.reserve_exact(GROWTH - slots.len() % GROWTH);
    }
    slots.insert(index, slot);
}

fn split_child(children: &mut Vec<Child>, index: usize) {
    if let Some(right) = children[index].node.split_if_wide().map(Child::from) {
        children[index].count -= right.count;
        insert_at(children, index + 1, right);
    }
}

/// Joins a child and the next one, and splits them evenly again if that is too wide.
fn join_children(children: &mut Vec<Child>, left: usize) {
    let right = children.remove(left + 1);
    children[left].count += right.count;
    match (&mut children[left].node, right.node) {
        (Node::Leaf(items), Node::Leaf(more)) => items.append(more),
        (Node::Branch(nodes), Node::Branch(mut more)) => edit(nodes).append(edit(&mut more)),
        _ => unreachable!("all leaves are at one depth"),
    }
    split_child(children, left);
}
