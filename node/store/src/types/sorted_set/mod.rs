//! Sorted sets: a sorted pack while they are small, then a table beside a counted B-tree.
//!
//! Members are ordered by score, then by their bytes. No score is NaN. Every kind of range is
//! first turned into a range of ranks.

mod builder;
mod indexed;
mod leaf;
mod packed;
mod tree;
mod value;

use std::ops::Range;

use either::Either;

pub use self::builder::SortedSetBuilder;
use self::indexed::Indexed;
use self::packed::PackedSortedSet;
use super::PackLimit;
use crate::sharing::Tracked;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Scored<'a> {
    pub score: f64,
    pub member: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

#[derive(Clone, Debug)]
pub struct SortedSet(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(PackedSortedSet),
    Indexed(Tracked<Indexed>),
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Repr::Packed(PackedSortedSet::default()))
    }
}

impl SortedSet {
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.len(),
            Repr::Indexed(indexed) => indexed.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Repr::Packed(pack) => pack.score(member),
            Repr::Indexed(indexed) => indexed.score(member),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        let rank = match &self.0 {
            Repr::Packed(pack) => pack.iter().position(|item| item.member == member)?,
            Repr::Indexed(indexed) => indexed.tree().rank_of(Scored { score, member }),
        };
        Some((rank, score))
    }

    /// The number of leading members whose score passes a test that only low scores pass.
    pub fn count_scores_while(&self, is_low: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.iter().take_while(|item| is_low(item.score)).count(),
            Repr::Indexed(indexed) => indexed.tree().count_while(|score, _| is_low(score)),
        }
    }

    /// Like [`Self::count_scores_while`], for a set in which all scores are equal.
    pub fn count_members_while(&self, is_low: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.iter().take_while(|item| is_low(item.member)).count(),
            Repr::Indexed(indexed) => indexed.tree().count_while(|_, item| is_low(item.member())),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), Order::Ascending)
    }

    /// The members at `ranks`, which count from the lowest and must lie inside the set.
    pub fn range(&self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = Scored<'_>> {
        match &self.0 {
            Repr::Packed(pack) => Either::Left(pack.range(ranks, order)),
            Repr::Indexed(indexed) => Either::Right(indexed.tree().range(ranks, order)),
        }
    }

    /// One step of a scan, which starts and ends at cursor 0. A pack is visited in one step.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(Scored<'a>)) -> u64 {
        if let Repr::Indexed(indexed) = &self.0 {
            return indexed.scan(cursor, visit);
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Scored<'_>> {
        let rank = rng.choice(0..self.len())?;
        self.range(rank..rank + 1, Order::Ascending).next()
    }

    /// Adds a member or changes its score. Returns the score that it had.
    pub fn insert(&mut self, item: Scored<'_>, limit: PackLimit) -> Option<f64> {
        debug_assert!(!item.score.is_nan());
        match &mut self.0 {
            Repr::Indexed(indexed) => indexed.edit(|indexed| indexed.insert(item)),
            Repr::Packed(pack) => {
                let old = pack.insert(item);
                if old.is_none() && !limit.allows(pack.len(), item.member.len()) {
                    self.unpack();
                }
                old
            }
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Packed(pack) => pack.remove(member),
            Repr::Indexed(indexed) => indexed.edit(|indexed| indexed.remove(member)),
        }
    }

    /// Removes the members at `ranks`, which must lie inside the set.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            _ if ranks.is_empty() => {}
            Repr::Packed(pack) => pack.remove_range(ranks),
            Repr::Indexed(indexed) => indexed.edit(|indexed| indexed.remove_range(ranks)),
        }
    }

    fn unpack(&mut self) {
        let mut indexed = Indexed::default();
        for item in self.iter() {
            indexed.insert(item);
        }
        self.0 = Repr::Indexed(Tracked::new(indexed));
    }
}
