//! Makes a sorted set from members in any order, without searching a pack once for each of them.

use super::packed::{PackedSortedSet, STRIDE, with_record};
use super::{Repr, Scored, SortedSet};
use crate::types::pack::PackBuilder;
use crate::types::{Duplicate, PackLimit};

pub struct SortedSetBuilder {
    limit: PackLimit,
    unsorted: PackBuilder,
    /// Takes over from `unsorted` at the limit.
    large: Option<SortedSet>,
}

impl SortedSetBuilder {
    pub fn new(limit: PackLimit) -> Self {
        Self { limit, unsorted: PackBuilder::default(), large: None }
    }

    /// The score must not be NaN.
    pub fn push(&mut self, item: Scored<'_>) -> Result<(), Duplicate> {
        if let Some(set) = &mut self.large {
            return Duplicate::unless(set.insert(item, self.limit).is_none());
        }
        with_record(item, |record| self.unsorted.extend(record));
        if !self.limit.allows(self.unsorted.len() / STRIDE, item.member.len()) {
            let mut set = packed(std::mem::take(&mut self.unsorted))?;
            set.unpack();
            self.large = Some(set);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<SortedSet, Duplicate> {
        self.large.map_or_else(|| packed(self.unsorted), Ok)
    }
}

fn packed(unsorted: PackBuilder) -> Result<SortedSet, Duplicate> {
    let mut pack = PackedSortedSet(unsorted.finish(false));
    Duplicate::unless(!pack.0.has_duplicate_keys(STRIDE))?;
    if !pack.iter().is_sorted() {
        let mut items: Vec<_> = pack.iter().collect();
        items.sort_by(|a, b| a.partial_cmp(b).expect("no score is NaN"));
        let mut sorted = PackBuilder::default();
        for item in items {
            with_record(item, |record| sorted.extend(record));
        }
        pack = PackedSortedSet(sorted.finish(false));
    }
    Ok(SortedSet(Repr::Packed(pack)))
}
