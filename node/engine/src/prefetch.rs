//! Loading into the cache what a batch of requests is about to touch.
//!
//! A lookup is a chain of cache misses: table, bucket, entry, and then the same inside a large
//! value. Each link is asked for some keys before it is read, so that the misses overlap.
//!
//! A burst of such requests stalls the core too, since it walks only a few page tables at once. So
//! for a request with one plain key they are spread among other work: the bucket is asked for while
//! later requests are looked at, and the entry while earlier ones run.

use keyfleet_resp::{Arguments, Request};
use keyfleet_store::{Database, Key, Keyspace, Place};
use smallvec::SmallVec;

use crate::Engine;
use crate::client::ClientId;
use crate::table::flags::DENYOOM;
use crate::table::{Begin, Categories, Command};

/// More than this in flight no longer help: a core tracks only so many cache misses.
const GROUP_KEYS: usize = 32;
/// More than this would push the first ones out of the cache before they are used.
const MAX_KEYS: usize = 512;
/// How many requests lie between two links of one chain.
const LAG: usize = 4;
const COLLECTIONS: Categories =
    Categories::HASH.union(Categories::SET).union(Categories::SORTEDSET).union(Categories::LIST);

struct Wish<'a> {
    database: &'a Database,
    key: Key<'a>,
    /// For a collection: the field or member, or nothing if the command names none.
    element: Option<&'a [u8]>,
    is_in_overflow: bool,
}

/// The plain keys of the requests that are about to run, in their order.
#[derive(Default)]
pub(crate) struct Lookahead {
    keys: Vec<Upcoming>,
    /// The one whose entry is asked for next.
    next: usize,
}

struct Upcoming {
    db: usize,
    place: Place,
    is_in_overflow: bool,
}

impl Lookahead {
    #[inline]
    fn add(&mut self, keyspace: &Keyspace, db: usize, place: Place) {
        keyspace.database(db).prefetch_table(place);
        self.keys.push(Upcoming { db, place, is_in_overflow: false });
        if let Some(earlier) = self.keys.iter().nth_back(LAG) {
            keyspace.database(earlier.db).prefetch_bucket(earlier.place);
        }
    }

    fn begin(&mut self, keyspace: &Keyspace) {
        for key in &self.keys[self.keys.len().saturating_sub(LAG)..] {
            keyspace.database(key.db).prefetch_bucket(key.place);
        }
        self.next = 0;
        (0..2 * LAG).for_each(|_| self.step(keyspace));
    }

    /// Call it before each request.
    #[inline]
    pub fn step(&mut self, keyspace: &Keyspace) {
        if let Some(key) = self.keys.get_mut(self.next) {
            key.is_in_overflow = !keyspace.database(key.db).prefetch_entry(key.place);
        }
        if let Some(key) = self.keys.get(self.next.wrapping_sub(LAG)).filter(|key| key.is_in_overflow) {
            keyspace.database(key.db).prefetch_overflowed_entry(key.place);
        }
        self.next += 1;
    }
}

impl Engine {
    pub fn prefetch<'a>(&mut self, requests: impl Iterator<Item = (ClientId, Request<'a>)>) {
        let (keyspace, lookahead) = (&self.data.keyspace, &mut self.lookahead);
        lookahead.keys.clear();
        let (mut group, mut room) = (SmallVec::<[Wish<'_>; GROUP_KEYS]>::new(), MAX_KEYS);
        for (id, request) in requests {
            let Some(command) = request.argument(0).and_then(|name| self.table.get(name)) else { continue };
            let Some(Begin::Index(first)) = command.keys.first().map(|spec| spec.begin) else { continue };
            let db = self.clients[id].db;
            if command.has_one_key && !command.categories.intersects(COLLECTIONS) {
                request
                    .argument(first)
                    .into_iter()
                    .for_each(|key| lookahead.add(keyspace, db, keyspace.key(key).place()));
                continue;
            }
            let database = keyspace.database(db);
            let mut add = |bytes: &'a [u8], element| {
                let key = keyspace.key(bytes);
                database.prefetch_table(key.place());
                group.push(Wish { database, key, element, is_in_overflow: false });
                if group.len() == GROUP_KEYS {
                    load(&mut group);
                    group.clear();
                }
            };
            if command.has_one_key {
                request.argument(first).into_iter().for_each(|key| add(key, Some(element_of(command, request))));
            } else if room > 0 && command.takes(request.arguments().len()) {
                let args: Arguments<'_> = request.arguments().collect();
                for (index, _) in command.key_positions(&args).into_iter().flatten().take(room) {
                    add(args[index], None);
                    room -= 1;
                }
            }
        }
        load(&mut group);
        lookahead.begin(keyspace);
    }
}

/// A wrong guess costs only time.
#[inline]
fn element_of<'a>(command: &Command, request: Request<'a>) -> &'a [u8] {
    let follows_score = command.categories.contains(Categories::SORTEDSET) && command.flags.contains(DENYOOM);
    request.argument(2 + usize::from(follows_score)).unwrap_or_default()
}

fn load(group: &mut [Wish<'_>]) {
    group.iter().for_each(|wish| wish.database.prefetch_bucket(wish.key.place()));
    group.iter_mut().for_each(|wish| wish.is_in_overflow = !wish.database.prefetch_entry(wish.key.place()));
    for wish in group.iter().filter(|wish| wish.is_in_overflow) {
        wish.database.prefetch_overflowed_entry(wish.key.place());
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
