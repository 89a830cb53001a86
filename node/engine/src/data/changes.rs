//! The one hook that sees every change to a key.
//!
//! Invariant: whenever a key appears or goes, or its value or time changes, a [`Change`] that covers it
//! reaches every [`ChangeListener`] before the next command runs, inside a transaction or a script too. That
//! holds for writes, expiry, eviction, flushes, SWAPDB, loads and the deletion of a lost slot's keys.
//! Whoever changes data outside a command keeps it true by calling [`crate::Engine::finish_changes`].
//!
//! A change says only where to look. It comes once its command has ended, so a listener sees no half-done
//! write, and finds the key's present state in the keyspace. A key that is hidden is no change: one
//! whose time has passed but which is still there, or one in a withheld slot.
//!
//! Nothing is recorded while nobody listens.

use keyfleet_store::Keyspace;

use super::db::has_expired;
use crate::Clients;
use crate::blocking::Blocking;
use crate::client::ClientId;
use crate::tracking::Tracking;
use crate::watches::Watches;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Key {
        db: usize,
        key: &'a [u8],
        cause: Cause,
    },
    /// Any of its keys may be different, since it was flushed, swapped or loaded.
    Database {
        db: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Write,
    /// A write of which Redis tells no client, such as one to a stream's consumer group.
    QuietWrite,
    /// No client asked for it: the key expired, was evicted, or was in a slot that the node has lost.
    Drop,
}

pub trait ChangeListener {
    fn changed(&mut self, change: Change<'_>, keyspace: &Keyspace);
}

/// The listener that tells clients: those that WATCH a key, cache it, or wait for it.
pub(super) struct ClientListener<'a> {
    pub clients: &'a mut Clients,
    pub watches: &'a Watches,
    pub tracking: &'a mut Tracking,
    pub blocking: &'a mut Blocking,
    pub running_client: Option<ClientId>,
    pub now_ms: i64,
}

impl ClientListener<'_> {
    fn key_changed(&mut self, db: usize, key: &[u8], writer: Option<ClientId>) {
        if self.tracking.client_count() > 0 {
            self.tracking.key_changed(self.clients, self.now_ms, key, writer);
        }
        self.watches.break_key(self.clients, db, key);
        self.blocking.key_changed(db, key);
    }

    fn database_changed(&mut self, db: usize, keyspace: &Keyspace) {
        let exists = |key: &[u8]| {
            let entry = keyspace.database(db).get(keyspace.key(key));
            entry.is_some_and(|entry| !has_expired(entry, self.now_ms))
        };
        self.watches.break_database(self.clients, db, exists);
        self.blocking.database_changed(db);
    }
}

impl ChangeListener for ClientListener<'_> {
    fn changed(&mut self, change: Change<'_>, keyspace: &Keyspace) {
        match change {
            Change::Key { db, key, cause: Cause::Write } => self.key_changed(db, key, self.running_client),
            Change::Key { db, key, cause: Cause::Drop } => self.key_changed(db, key, None),
            Change::Key { cause: Cause::QuietWrite, .. } => {}
            Change::Database { db } => self.database_changed(db, keyspace),
        }
    }
}
