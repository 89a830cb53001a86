//! Where in a table the next expiries are, at a fraction of a byte for each key.
//!
//! The low bits of a key's hash put it in a group of a few buckets. Each group has a time before
//! which none of its keys expires. A search for expired keys reads this short array, and looks
//! only into the groups that are due.

use crate::Entry;
use crate::table::Table;

const BUCKETS_PER_GROUP: usize = 4;
const NEVER: i64 = i64::MAX;

#[derive(Default)]
pub(crate) struct Deadlines {
    /// Empty, or a power of two long.
    earliest_ms: Vec<i64>,
}

impl Deadlines {
    pub fn group_count(&self) -> usize {
        self.earliest_ms.len()
    }

    #[inline]
    pub fn note(&mut self, table: &Table<Entry>, hash: u64, at_ms: i64) {
        self.fit(table);
        let group = hash as usize & (self.earliest_ms.len() - 1);
        self.earliest_ms[group] = self.earliest_ms[group].min(at_ms).min(NEVER - 1);
    }

    /// Keeps the number of groups in step with the size of the table.
    #[inline]
    pub fn fit(&mut self, table: &Table<Entry>) {
        let wanted = (table.bucket_count() / BUCKETS_PER_GROUP).max(1);
        if self.earliest_ms.is_empty() {
            self.earliest_ms.push(NEVER);
        }
        while self.earliest_ms.len() * 2 <= wanted {
            self.earliest_ms.extend_from_within(..);
        }
        while self.earliest_ms.len() > wanted * 2 {
            let upper = self.earliest_ms.split_off(self.earliest_ms.len() / 2);
            for (kept, merged) in self.earliest_ms.iter_mut().zip(upper) {
                *kept = merged.min(*kept);
            }
            self.earliest_ms.shrink_to_fit();
        }
    }

    /// The first group, from `start` on, that may have a key whose time is before `before_ms`.
    pub fn next_due(&self, start: usize, before_ms: i64) -> Option<usize> {
        let skipped = self.earliest_ms.get(start..)?.iter().position(|&at| at < before_ms)?;
        Some(start + skipped)
    }

    /// Visits a group's entries that have a time, and makes the group's own time exact.
    pub fn visit<'a>(&mut self, table: &'a Table<Entry>, group: usize, visit: impl FnMut(&'a Entry, i64)) {
        self.visit_times(table, group, Entry::expires_at_ms, visit);
    }

    /// Like [`Self::visit`], for any time that an entry may have.
    pub fn visit_times<'a>(
        &mut self,
        table: &'a Table<Entry>,
        group: usize,
        time_of: impl Fn(&Entry) -> Option<i64>,
        mut visit: impl FnMut(&'a Entry, i64),
    ) {
        let mask = self.earliest_ms.len() as u64 - 1;
        let (mut cursor, mut earliest) = (group as u64, NEVER);
        loop {
            cursor = table.scan(cursor, |entry| {
                if let Some(at) = time_of(entry) {
                    earliest = earliest.min(at).min(NEVER - 1);
                    visit(entry, at);
                }
            });
            if cursor == 0 || cursor & mask != group as u64 {
                break;
            }
        }
        self.earliest_ms[group] = earliest;
    }
}
