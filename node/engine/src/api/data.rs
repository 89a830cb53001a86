//! Loading, saving and dropping data. None of it adds an effect, unless it says so.

use std::sync::Arc;

use keyfleet_log::Audience;
use keyfleet_rdb::ModuleType;
use keyfleet_store::types::Limits;
use keyfleet_store::{Entry, Keyspace};

use crate::client::ClientId;
use crate::data::KeyCounters;
use crate::data::changes::ChangeListener;
use crate::scripts::Libraries;
use crate::{Engine, Outcome, args, error};

/// How stored values are to be read, so that they are as this engine would have made them.
#[derive(Clone, Copy)]
pub struct LoadRules {
    pub limits: Limits,
    pub module_types: &'static [ModuleType],
}

impl Engine {
    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.data.keyspace
    }

    /// For work that changes no key and no value: snapshots, and moving values in memory.
    pub fn keyspace_for_snapshots(&mut self) -> &mut Keyspace {
        &mut self.data.keyspace
    }

    /// Counts every change to the data.
    #[inline]
    pub fn change_count(&self) -> u64 {
        self.data.changes
    }

    /// Counts the times that a database was emptied or replaced.
    pub fn flush_count(&self) -> u64 {
        self.data.flushes
    }

    pub fn key_counters(&self) -> &KeyCounters {
        &self.data.counters
    }

    /// It hears of every change to a key from now on.
    pub fn add_listener(&mut self, listener: Box<dyn ChangeListener>) {
        self.data.signals.add_listener(listener);
    }

    pub fn load_rules(&self) -> LoadRules {
        LoadRules { limits: self.data.limits, module_types: self.data.module_types }
    }

    /// The source code of the function libraries, which are saved with the keys.
    pub fn library_sources(&self) -> Vec<Arc<[u8]>> {
        self.scripts.libraries.sources().cloned().collect()
    }

    /// Puts what was loaded in the place of all data. The libraries must have passed [`Libraries::check`].
    pub fn replace_data(&mut self, keyspace: Keyspace, libraries: &[Vec<u8>]) {
        self.data.replace(keyspace);
        self.scripts.libraries = Libraries::from_sources(libraries).expect("they have been checked");
        self.finish_changes();
    }

    /// Counts loaded keys as changes, since the RDB file lacks them.
    pub fn count_as_changes(&mut self, key_count: usize) {
        self.data.changes += key_count as u64;
    }

    /// Adds all that was loaded, or none of it. Unless it `replaces`, no key or library may exist already.
    pub fn merge_data(&mut self, loaded: &Keyspace, libraries: &[Vec<u8>], replaces: bool) -> Outcome {
        let databases = loaded.databases().iter().enumerate();
        let mut entries = databases.flat_map(|(db, database)| database.iter().map(move |entry| (db, entry)));
        let keyspace = &self.data.keyspace;
        let exists = |(db, entry): &(usize, &Entry)| keyspace.database(*db).get(keyspace.key(entry.key())).is_some();
        if !replaces && let Some((_, entry)) = entries.find(exists) {
            return Err(error!("ERR the key '{}' exists already", args::shown(entry.key())));
        }
        self.scripts.libraries.add_sources(libraries, replaces)?;
        self.data.merge(loaded);
        self.finish_changes();
        Ok(())
    }

    /// Drops all keys. They are freed in the background, and `afterwards` is dropped once they have been.
    pub fn drop_data(&mut self, afterwards: impl Send + 'static) {
        self.data.flush(None);
        self.finish_changes();
        let garbage = self.data.keyspace.take_garbage();
        self.data.reaper.free(garbage.iter().map(|db| db.len()).sum(), (garbage, afterwards));
    }

    /// As FLUSHALL does, with its effect.
    pub fn flush_all(&mut self) {
        self.data.flush(None);
        self.data.effects.push(Audience::all(), 0, &["FLUSHALL"]);
    }

    /// Present if FLUSHALL has run, so that a saved file would bring back what it removed. The host owes these
    /// clients an OK.
    pub fn take_flushers(&mut self) -> Option<Vec<ClientId>> {
        self.flushers.take()
    }

    /// Does some of the work that flushes and abandoned snapshots left. Returns whether more remains.
    pub fn tidy_snapshots(&mut self) -> bool {
        self.data.tidy_snapshots()
    }
}
