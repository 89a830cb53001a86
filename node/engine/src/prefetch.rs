//! Loading into the cache what a batch of requests is about to touch.
//!
//! A lookup is a chain of cache misses: table, bucket, entry, and then the same inside a large
//! value. Each link is asked for across a whole group of keys before the next is read, so that the
//! misses overlap. The loops are kept tight, because a prefetch holds up the instructions behind it
//! until its page is found, and only those close by can look for theirs meanwhile.

use keyfleet_resp::{Arguments, Request};
use keyfleet_store::{Database, Key, Place, ValueType};
use smallvec::SmallVec;

use crate::Engine;
use crate::client::ClientId;
use crate::table::flags::DENYOOM;
use crate::table::{Begin, Categories, Command};

/// More than this in flight no longer help: a core tracks only so many cache misses.
const GROUP_KEYS: usize = 32;
/// More than this would push the first ones out of the cache before they are used.
const MAX_KEYS: usize = 512;
const COLLECTIONS: Categories =
    Categories::HASH.union(Categories::SET).union(Categories::SORTEDSET).union(Categories::LIST);

#[derive(Default)]
struct Group<'a> {
    keys: SmallVec<[Wish<'a>; GROUP_KEYS]>,
    /// For the keys of collections: the field or member, which is empty if the command names none.
    elements: SmallVec<[(&'a Database, Key<'a>, &'a [u8]); GROUP_KEYS]>,
}

#[derive(Clone, Copy)]
struct Wish<'a> {
    database: &'a Database,
    place: Place,
}

impl Engine {
    pub fn prefetch<'a>(&'a self, requests: impl Iterator<Item = (ClientId, Request<'a>)>) {
        let (keyspace, mut group, mut room) = (&self.data.keyspace, Group::default(), MAX_KEYS);
        for (id, request) in requests {
            let Some(command) = request.argument(0).and_then(|name| self.table.get(name)) else { continue };
            let Some(Begin::Index(first)) = command.keys.first().map(|spec| spec.begin) else { continue };
            let database = keyspace.database(self.clients[id].db);
            if command.has_one_key {
                let Some(key) = request.argument(first).map(|bytes| keyspace.key(bytes)) else { continue };
                if command.categories.intersects(COLLECTIONS) {
                    group.elements.push((database, key, element_of(command, request)));
                }
                group.add(database, key.place());
            } else if room > 0 && command.takes(request.arguments().len()) {
                let args: Arguments<'_> = request.arguments().collect();
                for (index, _) in command.key_positions(&args).into_iter().flatten().take(room) {
                    group.add(database, keyspace.key(args[index]).place());
                    room -= 1;
                }
            }
        }
        group.load();
    }
}

/// A wrong guess costs only time.
#[inline]
fn element_of<'a>(command: &Command, request: Request<'a>) -> &'a [u8] {
    let follows_score = command.categories.contains(Categories::SORTEDSET) && command.flags.contains(DENYOOM);
    request.argument(2 + usize::from(follows_score)).unwrap_or_default()
}

impl<'a> Group<'a> {
    #[inline(always)]
    fn add(&mut self, database: &'a Database, place: Place) {
        database.prefetch_table(place);
        self.keys.push(Wish { database, place });
        if self.keys.len() == GROUP_KEYS {
            self.load();
        }
    }

    fn load(&mut self) {
        let keys = &mut self.keys[..];
        keys.iter().for_each(|wish| wish.database.prefetch_bucket(wish.place));
        // Those in overflow buckets gather at the front.
        let mut overflowed = 0;
        for index in 0..keys.len() {
            let is_asked_for = keys[index].database.prefetch_entry(keys[index].place);
            keys[overflowed] = keys[index];
            overflowed += usize::from(!is_asked_for);
        }
        keys[..overflowed].iter().for_each(|wish| wish.database.prefetch_overflowed_entry(wish.place));
        self.keys.clear();

        let mut values = SmallVec::<[_; GROUP_KEYS]>::new();
        for (database, key, element) in self.elements.drain(..) {
            if let Some(object) = database.get(key).and_then(|entry| entry.object()) {
                values.extend(object.prefetch(element).map(|hash| (object, hash)));
            }
        }
        values.iter().for_each(|(object, hash)| object.prefetch_element(*hash));
    }
}
