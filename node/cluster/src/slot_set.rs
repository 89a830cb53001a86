//! A set of slots, kept as runs: nodes own a few long runs, so comparing claims is cheap.

use std::fmt;
use std::ops::RangeInclusive;

use crate::{SLOT_COUNT, Slot};

pub(crate) const BITMAP_BYTES: usize = SLOT_COUNT as usize / 8;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct SlotSet {
    /// Ascending slots at which membership flips: first of a run, one past its last, and so on.
    edges: Vec<u16>,
}

impl SlotSet {
    /// The slots of `range` that exist.
    pub fn range(range: RangeInclusive<Slot>) -> Self {
        let (first, last) = (*range.start(), (*range.end()).min(SLOT_COUNT - 1));
        let edges = if first <= last { vec![first, last + 1] } else { Vec::new() };
        Self { edges }
    }

    pub fn single(slot: Slot) -> Self {
        Self::range(slot..=slot)
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.edges.partition_point(|&edge| edge <= slot) % 2 == 1
    }

    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|range| range.len()).sum()
    }

    pub fn first(&self) -> Option<Slot> {
        self.edges.first().copied()
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> + '_ {
        self.edges.chunks_exact(2).map(|run| run[0]..=run[1] - 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.ranges().flatten()
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours || theirs)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && theirs)
    }

    pub fn difference(&self, other: &Self) -> Self {
        // Nearly every heartbeat repeats what is known, and a set can have thousands of runs.
        if self == other {
            return Self::default();
        }
        if other.is_empty() {
            return self.clone();
        }
        self.combine(other, |ours, theirs| ours && !theirs)
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let (mut ours, mut theirs, mut edges) = (0, 0, Vec::new());
        loop {
            let our_edge = self.edges.get(ours).copied().unwrap_or(u16::MAX);
            let their_edge = other.edges.get(theirs).copied().unwrap_or(u16::MAX);
            let edge = our_edge.min(their_edge);
            if edge == u16::MAX {
                return Self { edges };
            }
            ours += usize::from(our_edge == edge);
            theirs += usize::from(their_edge == edge);
            if keep(ours % 2 == 1, theirs % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
    }

    /// Reads the bus's form: slot `n` is bit `n % 8` of byte `n / 8`.
    pub(crate) fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> Self {
        let mut edges = Vec::new();
        for (word, base) in bitmap.as_chunks::<8>().0.iter().zip((0..).step_by(64)) {
            let word = u64::from_le_bytes(*word);
            let mut flips = word ^ (word << 1 | (edges.len() % 2) as u64);
            while flips != 0 {
                edges.push(base + flips.trailing_zeros() as u16);
                flips &= flips - 1;
            }
        }
        if edges.len() % 2 == 1 {
            edges.push(SLOT_COUNT);
        }
        Self { edges }
    }

    pub(crate) fn to_bitmap(&self) -> [u8; BITMAP_BYTES] {
        let mut bitmap = [0; BITMAP_BYTES];
        for range in self.ranges() {
            let (first, last) = (usize::from(*range.start()), usize::from(*range.end()));
            let (head, tail) = (0xff_u8 << (first % 8), 0xff_u8 >> (7 - last % 8));
            if first / 8 == last / 8 {
                bitmap[first / 8] |= head & tail;
            } else {
                bitmap[first / 8] |= head;
                bitmap[first / 8 + 1..last / 8].fill(0xff);
                bitmap[last / 8] |= tail;
            }
        }
        bitmap
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut bitmap = [0; BITMAP_BYTES];
        for slot in slots.into_iter().filter(|&slot| slot < SLOT_COUNT) {
            bitmap[usize::from(slot / 8)] |= 1 << (slot % 8);
        }
        Self::from_bitmap(&bitmap)
    }
}

/// As CLUSTER NODES shows it: `0-5460 7000`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.ranges().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { " " }, range.start())?;
            if range.start() != range.end() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn random_slots(rng: &mut fastrand::Rng) -> BTreeSet<Slot> {
        let run = |_| {
            let near = [0, 60, 8000, SLOT_COUNT - 100][rng.usize(..4)];
            let first = near + rng.u16(..100);
            first..(first + rng.u16(..90)).min(SLOT_COUNT)
        };
        (0..6).flat_map(run).collect()
    }

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (a, b) = (random_slots(&mut rng), random_slots(&mut rng));
            let set = |slots: &BTreeSet<Slot>| slots.iter().copied().collect::<SlotSet>();
            assert!(set(&a).iter().eq(a.iter().copied()));
            let runs = set(&a);
            assert!(b.iter().all(|slot| runs.contains(*slot) == a.contains(slot)));
            assert_eq!(set(&a).union(&set(&b)), set(&(&a | &b)));
            assert_eq!(set(&a).intersection(&set(&b)), set(&(&a & &b)));
            assert_eq!(set(&a).difference(&set(&b)), set(&(&a - &b)));
            assert_eq!(SlotSet::from_bitmap(&set(&a).to_bitmap()), set(&a));
        }
    }
}
