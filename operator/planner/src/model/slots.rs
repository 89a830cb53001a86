//! Sets of hash slots.

use std::fmt;
use std::ops::Range;

pub const SLOT_COUNT: u32 = 16_384;

/// Sorted ranges that neither overlap nor touch, so equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(Vec<Range<u32>>);

impl Slots {
    pub fn all() -> Self {
        Self::share(0, 1)
    }

    /// What `shard` gets when the slots are spread evenly over `shards`.
    pub fn share(shard: u32, shards: u32) -> Self {
        let edge = |shard: u32| (2 * shard * SLOT_COUNT + shards) / (2 * shards);
        Self::from_ranges(std::iter::once(edge(shard)..edge(shard + 1)))
    }

    /// Reads words such as `7` and `0-5460`.
    pub fn parse<'a>(words: impl Iterator<Item = &'a str>) -> Option<Self> {
        let range = |word: &str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let (first, last): (u32, u32) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last && last < SLOT_COUNT).then(|| first..last + 1)
        };
        let ranges: Option<Vec<_>> = words.filter(|word| !word.is_empty()).map(range).collect();
        ranges.map(Self::from_ranges)
    }

    fn from_ranges(ranges: impl IntoIterator<Item = Range<u32>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        Self(ranges)
    }

    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        Self::from_ranges(sets.into_iter().flat_map(|set| set.0.iter().cloned()))
    }

    pub fn without(&self, other: &Self) -> Self {
        Self::union([&self.complement(), other]).complement()
    }

    pub fn shared_with(&self, other: &Self) -> Self {
        self.without(&other.complement())
    }

    /// The `count` highest of these slots.
    pub fn last(&self, mut count: u32) -> Self {
        Self::from_ranges(self.0.iter().rev().map(|range| {
            let taken = count.min(range.end - range.start);
            count -= taken;
            range.end - taken..range.end
        }))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.without(other) != *self
    }

    fn complement(&self) -> Self {
        let starts = [0].into_iter().chain(self.0.iter().map(|range| range.end));
        let ends = self.0.iter().map(|range| range.start).chain([SLOT_COUNT]);
        Self::from_ranges(starts.zip(ends).map(|(start, end)| start..end))
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first and last slot of each range.
    pub fn bounds(&self) -> impl Iterator<Item = (u32, u32)> {
        self.0.iter().map(|range| (range.start, range.end - 1))
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, (first, last)) in self.bounds().enumerate() {
            write!(f, "{}{first}", if position == 0 { "" } else { "," })?;
            if last != first {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(text: &str) -> Slots {
        Slots::parse(text.split(',')).unwrap()
    }

    #[test]
    fn shares_cover_every_slot_once_and_differ_by_at_most_one() {
        assert_eq!(Slots::share(1, 3).to_string(), "5461-10922");
        for shards in 1..=256 {
            let shares: Vec<_> = (0..shards).map(|shard| Slots::share(shard, shards)).collect();
            let sizes: Vec<_> = shares.iter().map(|share| share.0[0].len()).collect();
            assert_eq!(Slots::union(&shares), Slots::all());
            assert_eq!(sizes.iter().sum::<usize>(), SLOT_COUNT as usize);
            assert!(sizes.iter().max().unwrap() - sizes.iter().min().unwrap() <= 1);
        }
    }

    #[test]
    fn ranges_join_and_split() {
        assert_eq!(slots("5-9,0-4,7,11").to_string(), "0-9,11");
        assert_eq!(slots("0-9,20-29").without(&slots("1,8-21")).to_string(), "0,2-7,22-29");
        assert_eq!(slots("0-9,20-29").last(12).to_string(), "8-9,20-29");
        assert_eq!(slots("0-9,20-29").shared_with(&slots("9-20")).count(), 2);
        assert!(slots("0-9").overlaps(&slots("9")) && !slots("0-9").overlaps(&slots("10")));
    }

    #[test]
    fn a_slot_out_of_range_is_not_read() {
        for text in ["16384", "9-1", "x", "0-4294967295"] {
            assert_eq!(Slots::parse(text.split(',')), None);
        }
    }
}
