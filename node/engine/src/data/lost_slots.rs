//! Deleting the keys of a slot that another shard owns.

use super::Db;
use super::changes::Cause;
use crate::Engine;

/// The most keys that one UNLINK effect names.
const KEYS_PER_EFFECT: usize = 512;

impl Engine {
    /// Deletes at most `most` keys of a slot, withheld or not, and returns how many it deleted. Replicas and
    /// the AOF do the same. The keys live on elsewhere, so there is no keyspace event.
    pub fn drop_slot_keys(&mut self, slot: u16, most: usize) -> usize {
        let mut db = self.own_db(0);
        let keys: Vec<_> = db.database().slot_entries(slot).take(most).map(|entry| entry.key().to_vec()).collect();
        if keys.is_empty() {
            return 0;
        }
        for batch in keys.chunks(KEYS_PER_EFFECT) {
            db.drop_lost_keys(batch);
        }
        self.finish_changes();
        keys.len()
    }
}

impl Db<'_> {
    fn drop_lost_keys(&mut self, keys: &[Vec<u8>]) {
        let index = self.index();
        let mut effect = vec![&b"UNLINK"[..]];
        for key in keys {
            let removed = self.data.keyspace.remove(index, self.data.keyspace.key(key));
            self.data.discard(removed.and_then(|entry| entry.into_object()));
            self.data.signals.key_changed(index, key, Cause::Drop);
            effect.push(key);
        }
        self.data.changes += keys.len() as u64;
        self.propagate_unasked(&effect);
    }
}
