//! The databases, and every change to them. Each change first pays any running snapshot what it
//! is owed, which is why no other path may write.

use std::ops::RangeInclusive;

use crate::database::{Database, Key, SLOT_COUNT, SlotFunction};
use crate::field_deadlines::next_field_expiry_ms;
use crate::snapshot::{Lanes, Progress, Record, SnapshotId, TooManySnapshots};
use crate::{Entry, Object, OwnedValue};

pub struct Keyspace {
    databases: Vec<Database>,
    slot_of: Option<SlotFunction>,
    lanes: Lanes,
    /// Flushed databases that a snapshot has yet to walk.
    retired: Vec<Database>,
    garbage: Vec<Database>,
}

impl Keyspace {
    /// With a slot function, each slot gets a table of its own.
    pub fn new(database_count: usize, slot_of: Option<SlotFunction>) -> Self {
        let shard_count = if slot_of.is_some() { SLOT_COUNT } else { 1 };
        Self {
            databases: (0..database_count).map(|_| Database::new(shard_count)).collect(),
            slot_of,
            lanes: Lanes::default(),
            retired: Vec::new(),
            garbage: Vec::new(),
        }
    }

    /// An empty keyspace of the same shape.
    pub fn empty_twin(&self) -> Self {
        Self::new(self.databases.len(), self.slot_of)
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key::new(bytes, self.slot_of)
    }

    #[inline]
    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    #[inline]
    pub fn database(&self, db: usize) -> &Database {
        &self.databases[db]
    }

    /// The number of keys in all databases.
    pub fn key_count(&self) -> usize {
        self.databases.iter().map(Database::len).sum()
    }

    /// An entry whose value is about to change.
    #[inline]
    pub fn edit(&mut self, db: usize, key: Key<'_>) -> Option<&mut Entry> {
        let Database { shards, walks, .. } = &mut self.databases[db];
        let shard = &mut shards[usize::from(key.slot)];
        let entry = shard.table.get_mut_hashed(key.hash, key.bytes)?;
        self.lanes.settle(entry, shard.settled_marks, walks);
        Some(entry)
    }

    /// An entry that is only moved in memory, which no snapshot need know.
    pub(crate) fn unsettled(&mut self, db: usize, key: Key<'_>) -> Option<&mut Entry> {
        self.databases[db].shards[usize::from(key.slot)].table.get_mut_hashed(key.hash, key.bytes)
    }

    pub(crate) fn databases_mut(&mut self) -> &mut [Database] {
        &mut self.databases
    }

    /// Gives a key this value, time and access field. Returns `None` when the key is new, and
    /// otherwise the object that it held, if any.
    #[inline]
    pub fn set(
        &mut self,
        db: usize,
        key: Key<'_>,
        value: OwnedValue<'_>,
        expires_at_ms: Option<i64>,
        access: u32,
    ) -> Option<Option<Object>> {
        let Some(entry) = self.edit(db, key) else {
            let entry = Entry::new(key.bytes, value, expires_at_ms);
            entry.set_access(access);
            self.add_absent(db, key, entry);
            return None;
        };
        let old_expiry = entry.expires_at_ms();
        let old = entry.set_value(value);
        entry.set_expiry(expires_at_ms);
        entry.set_access(access);
        if let Some(at_ms) = next_field_expiry_ms(entry.object()) {
            self.note_field_expiry(db, key, at_ms);
        }
        self.count_expiry(db, key, old_expiry, expires_at_ms);
        Some(old)
    }

    /// Adds a ready-made entry for `key`, and returns the one that it replaces.
    pub fn insert(&mut self, db: usize, key: Key<'_>, entry: Entry) -> Option<Entry> {
        assert!(entry.key() == key.bytes, "the entry belongs to the key");
        let old = self.remove(db, key);
        self.add_absent(db, key, entry);
        old
    }

    pub fn remove(&mut self, db: usize, key: Key<'_>) -> Option<Entry> {
        let Database { shards, walks, counts, .. } = &mut self.databases[db];
        let shard = &mut shards[usize::from(key.slot)];
        let mut entry = shard.table.remove_hashed(key.hash, key.bytes)?;
        self.lanes.settle(&mut entry, shard.settled_marks, walks);
        counts.keys -= 1;
        counts.change_expiry(entry.expires_at_ms(), None);
        Some(entry)
    }

    /// Returns false when there is no such key.
    pub fn set_expiry(&mut self, db: usize, key: Key<'_>, expires_at_ms: Option<i64>) -> bool {
        let Some(entry) = self.edit(db, key) else {
            return false;
        };
        let old = entry.expires_at_ms();
        entry.set_expiry(expires_at_ms);
        self.count_expiry(db, key, old, expires_at_ms);
        true
    }

    #[inline]
    fn add_absent(&mut self, db: usize, key: Key<'_>, mut entry: Entry) {
        let expires_at_ms = entry.expires_at_ms();
        let database = &mut self.databases[db];
        if let Some(at_ms) = next_field_expiry_ms(entry.object()) {
            database.note_field_expiry(key, at_ms);
        }
        let shard = &mut database.shards[usize::from(key.slot)];
        entry.set_marks(shard.settled_marks);
        shard.table.insert_absent(key.hash, entry);
        database.counts.keys += 1;
        self.count_expiry(db, key, None, expires_at_ms);
    }

    #[inline]
    fn count_expiry(&mut self, db: usize, key: Key<'_>, old: Option<i64>, new: Option<i64>) {
        let database = &mut self.databases[db];
        database.counts.change_expiry(old, new);
        if let Some(at_ms) = new {
            let shard = &mut database.shards[usize::from(key.slot)];
            shard.deadlines.note(&shard.table, key.hash, at_ms);
        }
    }

    /// Makes room for so many keys. In a cluster it does nothing, since their slots are not known.
    pub fn reserve(&mut self, db: usize, keys: usize) {
        if let [only] = &mut self.databases[db].shards[..] {
            only.table.reserve(keys);
        }
    }

    /// Gives up the room that was reserved in vain.
    pub fn trim(&mut self) {
        self.databases.iter_mut().flat_map(|database| &mut database.shards).for_each(|shard| shard.table.trim());
    }

    pub fn swap_databases(&mut self, a: usize, b: usize) {
        self.databases.swap(a, b);
    }

    /// Empties a database at once. Its memory is freed by whoever takes the garbage.
    pub fn flush(&mut self, db: usize) {
        if !self.databases[db].is_empty() {
            let empty = Database::new(self.databases[db].shards.len());
            let old = std::mem::replace(&mut self.databases[db], empty);
            self.retire(old);
        }
    }

    /// Removes one slot's keys, like [`Self::flush`].
    pub fn flush_slot(&mut self, db: usize, slot: u16) {
        let database = &mut self.databases[db];
        let shard = std::mem::take(&mut database.shards[usize::from(slot)]);
        database.counts.keys -= shard.table.len();
        if shard.deadlines.group_count() > 0 {
            for entry in shard.table.iter() {
                database.counts.change_expiry(entry.expires_at_ms(), None);
            }
        }
        let mut old = Database::of_shards(vec![shard]);
        old.walks = database.walks.restarted();
        self.retire(old);
    }

    /// Takes the place of all data with that of a twin that no snapshot has been started on.
    pub fn replace_with(&mut self, twin: Self) {
        assert_eq!(twin.databases.len(), self.databases.len());
        for old in std::mem::replace(&mut self.databases, twin.databases) {
            self.retire(old);
        }
    }

    fn retire(&mut self, database: Database) {
        if database.walks.is_idle() { &mut self.garbage } else { &mut self.retired }.push(database);
    }

    /// Databases that nothing needs any more. Dropping them can take long.
    pub fn take_garbage(&mut self) -> Vec<Database> {
        std::mem::take(&mut self.garbage)
    }

    /// Visits some keys whose time is before `now_ms`, for the caller to remove. Returns false
    /// when a round over the database has ended.
    pub fn sweep_expired(&mut self, db: usize, now_ms: i64, expired: impl FnMut(&Entry)) -> bool {
        self.databases[db].sweep(now_ms, expired)
    }

    /// Must follow when a field of a hash that is already stored gets a time.
    pub fn note_field_expiry(&mut self, db: usize, key: Key<'_>, at_ms: i64) {
        self.databases[db].note_field_expiry(key, at_ms);
    }

    /// Like [`Self::sweep_expired`], for hashes with a field whose time is before `now_ms`.
    pub fn sweep_expired_fields(&mut self, db: usize, now_ms: i64, due: impl FnMut(&Entry)) -> bool {
        self.databases[db].sweep_fields(now_ms, due)
    }

    /// Whether any field of any hash has a time, which decides the version of an RDB file.
    pub fn has_field_expiries(&mut self) -> bool {
        self.databases.iter_mut().any(Database::has_field_expiries)
    }

    /// Visits a few random keys that have an expiry time; at least one if there is any.
    pub fn sample_volatile(&mut self, db: usize, rng: &mut fastrand::Rng, visit: impl FnMut(&Entry)) {
        self.databases[db].sample_volatile(rng, visit);
    }

    /// Starts a snapshot of this instant: of everything, or of some slots of a cluster.
    pub fn start_snapshot(&mut self, slots: Option<&[RangeInclusive<u16>]>) -> Result<SnapshotId, TooManySnapshots> {
        self.lanes.start(&mut self.databases, slots)
    }

    /// Walks about `entry_budget` more entries, and adds to `out` all that is ready: those, and the
    /// ones that writes have saved. A budget of 0 only collects. After `Done` the id is spent.
    pub fn advance_snapshot(&mut self, id: SnapshotId, entry_budget: usize, out: &mut Vec<Record>) -> Progress {
        let databases = self.retired.iter_mut().chain(&mut self.databases);
        let progress = self.lanes.advance(id, databases, entry_budget, out);
        self.garbage.extend(self.retired.extract_if(.., |database| database.walks.is_idle()));
        progress
    }

    pub fn has_snapshots(&self) -> bool {
        self.lanes.any_running()
    }

    /// Gives a snapshot up. Its lane is free again once [`Self::tidy_snapshots`] has walked the rest.
    pub fn abandon_snapshot(&mut self, id: SnapshotId) {
        self.lanes.abandon(id);
    }

    /// Does some of the work that abandoned snapshots left. Returns whether more remains.
    pub fn tidy_snapshots(&mut self, entry_budget: usize) -> bool {
        if let Some(id) = self.lanes.first_abandoned() {
            self.advance_snapshot(id, entry_budget, &mut Vec::new());
        }
        self.lanes.first_abandoned().is_some()
    }
}
