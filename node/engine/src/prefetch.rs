//! Loading into the cache what a batch of requests is about to touch.
//!
//! A lookup is a chain of cache misses: table, bucket, entry, and then the same inside a large
//! value. Each link is asked for across a whole group of keys before the next is read, so that the
//! misses overlap.

use keyfleet_resp::{Arguments, Request};
use keyfleet_store::{Database, Key};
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

struct Wish<'a> {
    database: &'a Database,
    key: Key<'a>,
    /// For a collection: the field or member, or nothing if the command names none.
    element: Option<&'a [u8]>,
    is_in_overflow: bool,
}

impl Engine {
    pub fn prefetch<'a>(&'a self, requests: impl Iterator<Item = (ClientId, Request<'a>)>) {
        let keyspace = &self.data.keyspace;
        let (mut group, mut room) = (SmallVec::<[Wish<'_>; GROUP_KEYS]>::new(), MAX_KEYS);
        for (id, request) in requests {
            let Some(command) = request.argument(0).and_then(|name| self.table.get(name)) else { continue };
            let Some(Begin::Index(first)) = command.keys.first().map(|spec| spec.begin) else { continue };
            let database = keyspace.database(self.clients[id].db);
            let mut add = |bytes: &'a [u8], element| {
                let key = keyspace.key(bytes);
                database.prefetch_table(key);
                group.push(Wish { database, key, element, is_in_overflow: false });
                if group.len() == GROUP_KEYS {
                    load(&mut group);
                    group.clear();
                }
            };
            if command.has_one_key {
                request.argument(first).into_iter().for_each(|key| add(key, element_of(command, request)));
            } else if room > 0 && command.takes(request.arguments().len()) {
                let args: Arguments<'_> = request.arguments().collect();
                for (index, _) in command.key_positions(&args).into_iter().flatten().take(room) {
                    add(args[index], None);
                    room -= 1;
                }
            }
        }
        load(&mut group);
    }
}

/// A wrong guess costs only time.
#[inline]
fn element_of<'a>(command: &Command, request: Request<'a>) -> Option<&'a [u8]> {
    let follows_score = command.categories.contains(Categories::SORTEDSET) && command.flags.contains(DENYOOM);
    let element = || request.argument(2 + usize::from(follows_score)).unwrap_or_default();
    command.categories.intersects(COLLECTIONS).then(element)
}

fn load(group: &mut [Wish<'_>]) {
    group.iter().for_each(|wish| wish.database.prefetch_bucket(wish.key));
    group.iter_mut().for_each(|wish| wish.is_in_overflow = !wish.database.prefetch_entry(wish.key));
    for wish in group.iter().filter(|wish| wish.is_in_overflow) {
        wish.database.prefetch_overflowed_entry(wish.key);
    }
    let mut values = SmallVec::<[_; GROUP_KEYS]>::new();
    for wish in group {
        if let Some(element) = wish.element
            && let Some(object) = wish.database.get(wish.key).and_then(|entry| entry.object())
        {
            values.extend(object.prefetch(element).map(|hash| (object, hash)));
        }
    }
    values.iter().for_each(|(object, hash)| object.prefetch_element(*hash));
}
