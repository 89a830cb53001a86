//! A large sorted set: a table finds a member's score, and a tree keeps the order.

use std::ops::Range;

use super::Scored;
use super::tree::{Target, Tree};
use crate::relocation::Judge;
use crate::shared_bytes::SharedBytes;
use crate::sharing::Measured;
use crate::table::{Keyed, Shared, Table, hash_key};

/// Eight bytes of score and then the member, in one allocation for both table and tree.
#[derive(Clone, Debug)]
pub struct Item(SharedBytes);

impl Item {
    fn new(item: Scored<'_>) -> Self {
        Self(SharedBytes::join(&item.score.to_le_bytes(), item.member))
    }

    #[inline]
    pub fn scored(&self) -> Scored<'_> {
        let (score, member) = self.0.split_first_chunk().expect("an item starts with its score");
        Scored { score: f64::from_le_bytes(*score), member }
    }

    #[inline]
    pub fn score(&self) -> f64 {
        self.scored().score
    }

    #[inline]
    pub fn member(&self) -> &[u8] {
        self.scored().member
    }
}

impl Keyed for Item {
    #[inline]
    fn key(&self) -> &[u8] {
        self.member()
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }

    fn heap_bytes(&self) -> usize {
        self.0.memory_usage()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Indexed {
    pub(super) table: Table<Item, Shared>,
    tree: Tree,
    item_bytes: usize,
}

impl Measured for Indexed {
    fn memory_usage(&self) -> usize {
        const TREE_BYTES_PER_ITEM: usize = 14;
        self.table.memory_usage() + self.len() * TREE_BYTES_PER_ITEM + self.item_bytes
    }

    fn copied_bytes(&self) -> usize {
        self.table.copied_bytes()
    }
}

impl Indexed {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub(crate) fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        self.table.relocate(cursor, judge, |item, judge| {
            if judge(item.0.address(), item.0.allocated_bytes()) {
                self.tree.remove(Target::Item(item.scored()));
                *item = Item::new(item.scored());
                self.tree.insert(item.clone());
            }
        })
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.get(member).map(Item::score)
    }

    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        self.table.scan(cursor, |item| visit(item.scored()))
    }

    pub fn insert(&mut self, scored: Scored<'_>) -> Option<f64> {
        let hash = hash_key(scored.member);
        let Some(item) = self.table.get_mut_hashed(hash, scored.member) else {
            let item = Item::new(scored);
            self.item_bytes += item.0.memory_usage();
            self.tree.insert(item.clone());
            self.table.insert_absent(hash, item);
            return None;
        };
        let old = item.score();
        if old != scored.score {
            self.tree.remove(Target::Item(item.scored()));
            std::mem::replace(item, Item::new(scored)).0.release();
            self.tree.insert(item.clone());
        }
        Some(old)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(item) = self.table.remove(member) else { return false };
        self.tree.remove(Target::Item(item.scored()));
        self.item_bytes -= item.0.release();
        true
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        for _ in 0..ranks.len() {
            let item = self.tree.remove(Target::Rank(ranks.start));
            self.table.remove(item.member());
            self.item_bytes -= item.0.release();
        }
    }
}
