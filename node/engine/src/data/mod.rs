//! The data, and all that goes with changing it.
//!
//! A command works on a [`Db`]. What it changes leaves in two ways: as effects, which replicas
//! and the AOF replay, and as [`signals`], which reach other clients and the listeners of [`changes`] when the
//! command has ended.

pub mod changes;
mod db;
mod effects;
pub(crate) mod eviction;
pub(crate) mod expiry;
mod field_expiry;
mod lost_slots;
mod memory;
mod reaper;
mod retention;
pub(crate) mod signals;
mod throttle;
mod typed;
pub mod usage;

use changes::Cause;
pub use db::{Caller, Db, Wait};
pub(crate) use effects::Effects;
use keyfleet_config::Config;
pub use keyfleet_log::{Audience, Offsets};
use keyfleet_rdb::ModuleType;
use keyfleet_store::types::{BlockLimit, Limits, ListLimit, PackLimit};
use keyfleet_store::{Compaction, Keyspace, Object};
pub use memory::{Buffers, Memory, Reservation, Reservations};
pub use reaper::Reaper;
pub use retention::Expiry;
use signals::Signals;
pub use typed::Collection;

#[derive(Default)]
pub struct KeyCounters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
    pub expiry_budget_hits: u64,
    pub expiry_time: std::time::Duration,
}

pub(crate) struct Dataset {
    pub keyspace: Keyspace,
    pub effects: Effects,
    pub reaper: Reaper,
    pub compaction: Compaction,
    pub limits: Limits,
    pub module_types: &'static [ModuleType],
    pub counters: KeyCounters,
    pub rng: fastrand::Rng,
    /// Counts every change, for the `save` rules.
    pub changes: u64,
    /// Counts the times that a database was emptied or replaced.
    pub flushes: u64,
    /// DEBUG can turn off the search for expired keys.
    pub sweeps_expired: bool,
    pub(crate) signals: Signals,
    /// What the running command has decided to wait for.
    pub(crate) wait: Option<Box<Wait>>,
    pub(crate) is_behind_on_expiry: bool,
    pub(crate) next_swept_db: usize,
    /// On a writable replica: the times that its own clients set, which no primary knows of.
    pub(crate) own_expiries: std::collections::BTreeSet<(i64, usize, Vec<u8>)>,
}

impl Dataset {
    pub(crate) fn new(keyspace: Keyspace, module_types: &'static [ModuleType], reaper: Reaper, seed: u64) -> Self {
        Self {
            keyspace,
            effects: Effects::default(),
            reaper,
            compaction: Compaction::default(),
            limits: Limits::default(),
            module_types,
            counters: KeyCounters::default(),
            rng: fastrand::Rng::with_seed(seed),
            changes: 0,
            flushes: 0,
            sweeps_expired: true,
            signals: Signals::default(),
            wait: None,
            is_behind_on_expiry: false,
            next_swept_db: 0,
            own_expiries: Default::default(),
        }
    }

    pub(crate) fn configure(&mut self, config: &Config) {
        let pack = |entries, value_bytes| PackLimit { entries, value_bytes };
        self.limits = Limits {
            list: ListLimit(config.list_max_listpack_size.into()),
            hash: pack(config.hash_max_listpack_entries, config.hash_max_listpack_value),
            set: pack(config.set_max_listpack_entries, config.set_max_listpack_value),
            integer_set_entries: config.set_max_intset_entries,
            sorted_set: pack(config.zset_max_listpack_entries, config.zset_max_listpack_value),
            stream: BlockLimit { entries: config.stream_node_max_entries, bytes: config.stream_node_max_bytes },
        };
        self.signals.configure(config.notify_keyspace_events);
    }

    /// Exchanges the contents of two databases. It adds no effect.
    pub(crate) fn swap(&mut self, first: usize, second: usize) {
        self.changes += 1;
        if first != second {
            self.keyspace.swap_databases(first, second);
            self.signals.database_replaced(first);
            self.signals.database_replaced(second);
        }
    }

    /// Empties one database, or all. It adds no effect.
    pub fn flush(&mut self, db: Option<usize>) {
        for index in db.map_or(0..self.keyspace.databases().len(), |db| db..db + 1) {
            self.changes += self.keyspace.database(index).len() as u64;
            self.keyspace.flush(index);
            self.signals.database_replaced(index);
        }
        self.flushes += 1;
        self.signals.flushed();
    }

    /// Takes the place of all data with what was loaded. It adds no effect.
    pub fn replace(&mut self, loaded: Keyspace) {
        self.flush(None);
        self.keyspace.replace_with(loaded);
    }

    /// Adds what was loaded, in place of any keys of the same names. It adds no effect.
    pub fn merge(&mut self, loaded: &Keyspace) {
        for (db, database) in loaded.databases().iter().enumerate() {
            for entry in database.iter() {
                let replaced = self.keyspace.insert(db, self.keyspace.key(entry.key()), entry.clone());
                self.discard(replaced.and_then(|entry| entry.into_object()));
                self.signals.key_changed(db, entry.key(), Cause::QuietWrite);
            }
        }
    }

    /// Frees the object of a key that has been removed or overwritten.
    #[inline]
    pub fn discard(&mut self, object: Option<Object>) {
        if let Some(object) = &object {
            self.keyspace.note_discarded(object);
        }
        self.reaper.discard(object);
    }

    /// Does some of the work that flushes and abandoned snapshots left. Returns whether more remains.
    pub fn tidy_snapshots(&mut self) -> bool {
        const ENTRIES_PER_TURN: usize = 4096;
        let mut removed = Vec::new();
        let has_more = self.keyspace.tidy_snapshots(ENTRIES_PER_TURN, &mut removed);
        removed.into_iter().for_each(|object| self.discard(Some(object)));
        self.keyspace.update_held_bytes();
        has_more
    }

    pub fn free_garbage(&mut self) {
        for database in self.keyspace.take_garbage() {
            self.reaper.free(database.len(), database);
        }
    }
}
