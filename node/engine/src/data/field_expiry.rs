//! Removing the fields of hashes whose time has passed.

use std::time::Duration;

use keyfleet_config::Events;
use keyfleet_store::types::Hash;

use super::Db;
use crate::Engine;

/// The most fields that one HDEL effect names, and that the search for expired fields takes from
/// one hash before it looks at the clock.
const BATCH_FIELDS: usize = 1024;

/// One slice of the search for expired fields. Returns whether it ran out of time.
pub(super) fn remove_expired_fields(engine: &mut Engine, budget: Duration) -> bool {
    let clock = engine.clock.clone();
    let started = clock.present();
    let now_ms = clock.now_ms();
    let mut due = Vec::new();
    for index in 0..engine.data.keyspace.databases().len() {
        while engine.data.keyspace.sweep_expired_fields(index, now_ms, |entry| due.push(entry.key().to_vec())) {
            let mut db = engine.own_db(index);
            for key in due.drain(..) {
                while db.expire_some_fields(&key) && clock.since(started) <= budget {}
            }
            if clock.since(started) > budget {
                return true;
            }
        }
    }
    false
}

impl Db<'_> {
    /// Has the search for expired fields come to this hash at the given time.
    pub fn note_field_expiry(&mut self, key: &[u8], at_ms: i64) {
        let (index, keyspace) = (self.index(), &mut self.data.keyspace);
        keyspace.note_field_expiry(index, keyspace.key(key), at_ms);
    }

    /// Removes all of a hash's expired fields, unless a replayed stream is to do that.
    #[inline]
    pub fn expire_fields(&mut self, key: &[u8]) {
        if self.database().may_have_field_expiries()
            && !self.is_replaying()
            && !self.is_withheld(self.data.keyspace.key(key))
        {
            while self.expire_some_fields(key) {}
        }
    }

    /// Returns whether more may be left.
    fn expire_some_fields(&mut self, key: &[u8]) -> bool {
        let (index, now_ms) = (self.index(), self.now_ms());
        let hash = self.get_as::<Hash>(key).ok().flatten();
        let Some(hash) = hash.filter(|hash| hash.next_expiry_ms().is_some_and(|at_ms| at_ms < now_ms)) else {
            return false;
        };
        let names: Vec<_> = hash.expired(now_ms).take(BATCH_FIELDS).map(<[u8]>::to_vec).collect();
        let entry = self.data.keyspace.edit(index, self.data.keyspace.key(key));
        let object = entry.and_then(|entry| entry.object_mut());
        if let Some(object) = &object {
            self.data.compaction.note_coming_write(key, object);
        }
        if let Some(keyfleet_store::Object::Hash(hash)) = object {
            names.iter().for_each(|name| _ = hash.remove(name));
        }
        self.data.counters.expired_fields += names.len() as u64;
        self.changed(key, Events::HASH, "hexpired", 0);
        self.remove_if_empty(key);
        let effect: Vec<&[u8]> = [b"HDEL", key].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
        self.propagate_unasked(&effect);
        names.len() == BATCH_FIELDS
    }
}
