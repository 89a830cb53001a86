//! Which hashes have fields that expire, and when. Each shard keeps [`Deadlines`] for them, apart
//! from those of its keys.
//!
//! [`Deadlines`]: crate::deadlines::Deadlines

use crate::database::{Database, Key};
use crate::shard::Shard;
use crate::{Entry, Object};

#[derive(Default)]
pub(crate) struct FieldSearch {
    /// False only when no hash has a field with a time.
    is_needed: bool,
    /// The shard and group at which the search goes on.
    position: (usize, usize),
}

#[inline]
pub(crate) fn next_field_expiry_ms(object: Option<&Object>) -> Option<i64> {
    if let Object::Hash(hash) = object? { hash.next_expiry_ms() } else { None }
}

fn time_of(entry: &Entry) -> Option<i64> {
    next_field_expiry_ms(entry.object())
}

impl Database {
    /// False only when no field can have expired, which spares most commands a look.
    #[inline]
    pub fn may_have_field_expiries(&self) -> bool {
        self.field_search.is_needed
    }

    pub(crate) fn note_field_expiry(&mut self, key: Key<'_>, at_ms: i64) {
        let shard = &mut self.shards[usize::from(key.slot)];
        shard.field_deadlines.note(&shard.table, key.hash, at_ms);
        self.field_search.is_needed = true;
    }

    /// Visits the hashes of the next due group that have a field whose time is before `now_ms`.
    /// Returns false at the end of a round over the database.
    pub(crate) fn sweep_fields(&mut self, now_ms: i64, due: impl FnMut(&Entry)) -> bool {
        self.search_fields(now_ms, false, due)
    }

    fn search_fields(&mut self, now_ms: i64, includes_withheld: bool, mut due: impl FnMut(&Entry)) -> bool {
        if !self.field_search.is_needed {
            return false;
        }
        let (first_shard, mut start) = std::mem::take(&mut self.field_search.position);
        for (index, Shard { table, field_deadlines: deadlines, is_withheld, .. }) in
            self.shards.iter_mut().enumerate().skip(first_shard)
        {
            if deadlines.group_count() > 0 {
                deadlines.fit(table);
            }
            let group = deadlines.next_due(std::mem::take(&mut start), now_ms);
            if let Some(group) = group.filter(|_| includes_withheld || !*is_withheld) {
                deadlines.visit_times(table, group, time_of, |entry, at_ms| {
                    if at_ms < now_ms {
                        due(entry);
                    }
                });
                self.field_search.position = (index, group + 1);
                return true;
            }
        }
        self.field_search.is_needed =
            self.shards.iter().any(|shard| shard.field_deadlines.next_due(0, i64::MAX).is_some());
        false
    }

    /// Looks only where a time was once noted, and forgets each place that has none any more.
    pub(crate) fn has_field_expiries(&mut self) -> bool {
        let mut found = false;
        self.field_search.position = (0, 0);
        while !found && self.search_fields(i64::MAX, true, |_| found = true) {}
        self.field_search.position = (0, 0);
        found
    }
}
