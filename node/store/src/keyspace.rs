//! The databases, and every change to them. Each change first pays any running snapshot what it
//! is owed, which is why no other path may write.

use std::ops::RangeInclusive;

use crate::database::{Database, Key, SLOT_COUNT, SlotFunction};
use crate::field_deadlines::next_field_expiry_ms;
use crate::held::Accounts;
use crate::retired::Retired;
use crate::snapshot::{Batch, Lanes, Progress, Snapshot, TooManySnapshots};
use crate::{Entry, Object, OwnedValue, ValueType};

pub struct Keyspace {
    databases: Vec<Database>,
    slot_of: Option<SlotFunction>,
    pub(crate) lanes: Lanes,
    accounts: Accounts,
    withheld_slots: Vec<u16>,
    retired: Vec<Retired>,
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
            accounts: Accounts::default(),
            withheld_slots: Vec::new(),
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
        let bucket_count = shard.table.bucket_count();
        let mut entry = shard.table.remove_hashed(key.hash, key.bytes)?;
        self.lanes.settle(&mut entry, shard.settled_marks, walks);
        counts.keys -= 1;
        if shard.table.bucket_count() != bucket_count {
            self.databases[db].reweigh(key.slot.into());
        }
        self.count_expiry(db, key, entry.expires_at_ms(), None);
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
        let bucket_count = shard.table.bucket_count();
        shard.table.insert_absent(key.hash, entry);
        if shard.table.bucket_count() != bucket_count {
            database.reweigh(key.slot.into());
        }
        database.counts.keys += 1;
        self.count_expiry(db, key, None, expires_at_ms);
    }

    #[inline(always)]
    fn count_expiry(&mut self, db: usize, key: Key<'_>, old: Option<i64>, new: Option<i64>) {
        if old.is_some() || new.is_some() {
            self.count_volatile_key(db, key, old, new);
        }
    }

    fn count_volatile_key(&mut self, db: usize, key: Key<'_>, old: Option<i64>, new: Option<i64>) {
        let database = &mut self.databases[db];
        database.counts.change_expiry(old, new);
        let shard = &mut database.shards[usize::from(key.slot)];
        if let Some(at_ms) = new {
            shard.deadlines.note(&shard.table, key.hash, at_ms);
        }
        if old.is_some() != new.is_some() {
            shard.volatile_keys = shard.volatile_keys + usize::from(new.is_some()) - usize::from(old.is_some());
            // Past the number of groups, the count no longer bears on the slot's weight.
            if shard.volatile_keys <= shard.deadlines.group_count() {
                database.reweigh(key.slot.into());
            }
        }
    }

    /// Withholds these slots of a cluster, in place of any others. Their keys are here for another shard's
    /// sake, and may be half built. No listing, sample or sweep gives them.
    pub fn withhold(&mut self, slots: Vec<u16>) {
        self.mark_withheld(false);
        self.withheld_slots = slots;
        self.mark_withheld(true);
    }

    #[inline]
    pub fn withholds_any(&self) -> bool {
        !self.withheld_slots.is_empty()
    }

    fn mark_withheld(&mut self, is_withheld: bool) {
        for database in &mut self.databases {
            for &slot in &self.withheld_slots {
                database.shards[usize::from(slot)].is_withheld = is_withheld;
                database.reweigh(slot.into());
            }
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
            self.mark_withheld(true);
        }
    }

    /// Takes the place of all data with that of a twin that no snapshot has been started on.
    pub fn replace_with(&mut self, twin: Self) {
        assert_eq!(twin.databases.len(), self.databases.len());
        for old in std::mem::replace(&mut self.databases, twin.databases) {
            self.retire(old);
        }
        self.mark_withheld(true);
    }

    fn retire(&mut self, database: Database) {
        if self.is_needed(&database) {
            self.retired.push(Retired::new(database));
        } else {
            self.garbage.push(database);
        }
    }

    fn is_needed(&self, database: &Database) -> bool {
        self.lanes.need(database) || self.accounts.share_values()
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

    /// Visits random keys that have an expiry time: `count` or a few more, unless there are none.
    pub fn sample_volatile(&mut self, db: usize, rng: &mut fastrand::Rng, count: usize, visit: impl FnMut(&Entry)) {
        self.databases[db].sample_volatile(rng, count, visit);
    }

    /// Starts a snapshot of this instant: of everything, or of some slots of a cluster.
    pub fn start_snapshot(&mut self, slots: Option<&[RangeInclusive<u16>]>) -> Result<Snapshot, TooManySnapshots> {
        self.lanes.start(&mut self.databases, slots, self.accounts.open())
    }

    pub(crate) fn advance_lane(&mut self, lane: usize, budget_bytes: usize) -> (Batch, Progress) {
        let retired = self.retired.iter_mut().map(|retired| &mut retired.database);
        self.lanes.advance(lane, retired.chain(&mut self.databases), budget_bytes)
    }

    pub fn has_snapshots(&self) -> bool {
        self.lanes.any_running()
    }

    /// Must precede the drop of a value that has left the keyspace, since a snapshot may keep it in memory.
    #[inline]
    pub fn note_discarded(&self, object: &Object) {
        if !self.accounts.is_empty() && self.accounts.share_values() {
            self.accounts.charge_divergence(object.shared_bytes());
        }
    }

    /// Brings [`Self::held_bytes`] up to date with the writes so far.
    #[inline]
    pub fn update_held_bytes(&mut self) {
        if !self.accounts.is_empty() {
            self.accounts.update();
        }
    }

    /// The memory that only snapshots hold.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.accounts.total_bytes()
    }

    /// Whether flushed data is still in memory for a snapshot's sake, and is not in [`Self::held_bytes`] yet.
    #[inline]
    pub fn is_draining(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Does some of the work that flushes and abandoned snapshots left. Returns whether more remains.
    /// The caller discards the objects that are added to `removed`.
    pub fn tidy_snapshots(&mut self, entry_budget: usize, removed: &mut Vec<Object>) -> bool {
        const BYTES_PER_ENTRY: usize = 64;
        if let Some(lane) = self.lanes.first_abandoned() {
            self.advance_lane(lane, entry_budget * BYTES_PER_ENTRY);
        }
        if let Some(mut retired) = self.retired.pop() {
            if !self.is_needed(&retired.database) {
                self.garbage.push(retired.database);
            } else if !retired.drain(&mut self.lanes, entry_budget, removed) {
                self.retired.push(retired);
            }
        }
        self.lanes.first_abandoned().is_some() || self.is_draining()
    }
}
