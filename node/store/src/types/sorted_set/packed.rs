//! A small sorted set: a pack of members and scores, in order.
//!
//! A score is its big-endian bytes without the trailing zeros, so a small integer takes two or
//! three bytes and no score needs parsing.

use std::ops::Range;

use either::Either;

use super::{Order, Scored};
use crate::types::pack::{Pack, Strings};

pub const STRIDE: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct PackedSortedSet(pub(super) Pack);

/// Calls `store` with the two strings of a record.
pub fn with_record<T>(item: Scored<'_>, store: impl FnOnce([&[u8]; STRIDE]) -> T) -> T {
    // Adding zero turns -0 into 0, as Redis's small sorted sets do.
    let bits = (item.score + 0.0).to_bits();
    store([item.member, &bits.to_be_bytes()[..8 - bits.trailing_zeros() as usize / 8]])
}

#[inline]
fn read<'a>(strings: &mut Strings<'a>) -> Option<Scored<'a>> {
    let (member, score) = (strings.next()?, strings.next()?);
    let bits = score.iter().rev().fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56);
    Some(Scored { score: f64::from_bits(bits), member })
}

impl PackedSortedSet {
    pub fn len(&self) -> usize {
        self.0.len() / STRIDE
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        Some(read(&mut self.0.find(member, STRIDE)?)?.score)
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.starting_at(0)
    }

    fn starting_at(&self, rank: usize) -> impl Iterator<Item = Scored<'_>> {
        let mut strings = self.0.iter();
        strings.pass(STRIDE * rank);
        std::iter::from_fn(move || read(&mut strings))
    }

    pub fn range(&self, ranks: Range<usize>, order: Order) -> impl Iterator<Item = Scored<'_>> {
        let items = self.starting_at(ranks.start).take(ranks.len());
        if order == Order::Ascending || ranks.len() <= 1 {
            Either::Left(items)
        } else {
            Either::Right(items.collect::<Vec<_>>().into_iter().rev())
        }
    }

    pub fn insert(&mut self, item: Scored<'_>) -> Option<f64> {
        let old = self.score(item.member);
        match old {
            Some(score) if score == item.score => return old,
            Some(_) => _ = self.remove(item.member),
            None => {}
        }
        let (mut strings, mut offset) = (self.0.iter(), 0);
        while read(&mut strings).is_some_and(|other| other < item) {
            offset = strings.offset();
        }
        with_record(item, |record| self.0.splice(offset..offset, 0, &record));
        old
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.0.remove(member, STRIDE)
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let mut strings = self.0.iter();
        strings.pass(STRIDE * ranks.start);
        let count = STRIDE * ranks.len();
        self.0.splice(strings.span(count), count, &[]);
    }
}
