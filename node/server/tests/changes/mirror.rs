//! A copy of the keyspace that learns of changes only through the hook.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use keyfleet_engine::data::changes::{Change, ChangeListener};
use keyfleet_rdb::{Version, WriteOptions, dump};
use keyfleet_store::value::Fingerprint;
use keyfleet_store::{Entry, Keyspace};

/// Each key, by database and name, with a hash of its value and time.
type Contents = BTreeMap<(usize, Vec<u8>), u64>;

#[derive(Clone, Default)]
pub struct Mirror(Rc<RefCell<Contents>>);

fn state_of(entry: &Entry) -> u64 {
    let mut state = Fingerprint::default();
    state.number(Fingerprint::of(entry));
    // A stream's fingerprint leaves out the times of its consumers and deliveries.
    if entry.type_name() == "stream" {
        state.bytes(&dump(entry.value(), WriteOptions { version: Version::V11, compression: false, checksum: false }));
    }
    state.finish()
}

impl ChangeListener for Mirror {
    fn changed(&mut self, change: Change<'_>, keyspace: &Keyspace) {
        let mut contents = self.0.borrow_mut();
        match change {
            Change::Key { db, key, .. } => match keyspace.database(db).get(keyspace.key(key)) {
                Some(entry) => _ = contents.insert((db, key.to_vec()), state_of(entry)),
                None => _ = contents.remove(&(db, key.to_vec())),
            },
            Change::Database { db } => {
                contents.retain(|(other, _), _| *other != db);
                let entries = keyspace.database(db).iter();
                contents.extend(entries.map(|entry| ((db, entry.key().to_vec()), state_of(entry))));
            }
        }
    }
}

impl Mirror {
    #[track_caller]
    pub fn assert_equals(&self, keyspace: &Keyspace, step: &str) {
        let contents = self.0.borrow();
        for ((db, key), state) in contents.iter() {
            let real = keyspace.database(*db).get(keyspace.key(key)).map(state_of);
            assert_eq!(real, Some(*state), "key {} of database {db} differs after {step}", key.escape_ascii());
        }
        assert_eq!(contents.len(), keyspace.key_count(), "a key is missing after {step}");
    }
}
