//! The keyspace and its snapshots against ordinary maps, under random changes.

use std::collections::{BTreeMap, BTreeSet};

use keyfleet_store::snapshot::{MAX_SNAPSHOTS, Snapshot};
use keyfleet_store::{Entry, Keyspace, MAX_INLINE_BYTES, OwnedValue, Relocation, SlotFunction};

/// A database and a key.
type Place = (usize, Vec<u8>);
type Contents = BTreeMap<Place, (Vec<u8>, Option<i64>)>;

const DATABASES: usize = 2;
const SLOTS_IN_USE: u16 = 5;

fn slot_of(key: &[u8]) -> u16 {
    key.iter().map(|&byte| u16::from(byte) % SLOTS_IN_USE).sum::<u16>() % SLOTS_IN_USE
}

fn describe(db: usize, entry: &Entry) -> (Place, (Vec<u8>, Option<i64>)) {
    ((db, entry.key().to_vec()), (entry.string().unwrap().to_vec(), entry.expires_at_ms()))
}

struct World {
    keyspace: Keyspace,
    model: Contents,
    is_cluster: bool,
    relocation: Relocation,
    rng: fastrand::Rng,
}

impl World {
    fn new(seed: u64) -> Self {
        let is_cluster = seed % 4 == 3;
        let keyspace = Keyspace::new(DATABASES, is_cluster.then_some(slot_of as SlotFunction));
        Self {
            keyspace,
            model: Contents::new(),
            is_cluster,
            relocation: Relocation::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn change(&mut self) {
        let Self { keyspace, model, rng, relocation, .. } = self;
        if !relocation.step(keyspace, &mut |_, _| rng.bool()) {
            *relocation = Relocation::default();
        }
        let db = rng.usize(..DATABASES);
        let number = rng.usize(..400);
        let name = format!("{number:0width$}", width = if number < 5 { 253 + number } else { 1 }).into_bytes();
        let len = if rng.u8(..50) == 0 { MAX_INLINE_BYTES + rng.usize(..2) } else { rng.usize(..4) };
        let value = vec![rng.u8(..); len];
        let expiry = rng.bool().then(|| rng.i64(0..1000));
        let (key, place) = (keyspace.key(&name), (db, name.clone()));
        match rng.u32(..2000) {
            0 => {
                keyspace.flush(db);
                model.retain(|place, _| place.0 != db);
            }
            1..4 => {
                keyspace.swap_databases(0, 1);
                *model = std::mem::take(model).into_iter().map(|((db, key), held)| ((1 - db, key), held)).collect();
            }
            8..10 => keyspace.reserve(db, rng.usize(..2000)),
            10..14 => keyspace.trim(),
            14..400 => assert_eq!(keyspace.remove(db, key).is_some(), model.remove(&place).is_some()),
            400..600 => {
                let held = model.get_mut(&place).map(|held| held.1 = expiry);
                assert_eq!(keyspace.set_expiry(db, key, expiry), held.is_some());
            }
            600..800 => {
                if let Some(entry) = keyspace.edit(db, key) {
                    entry.text_mut().unwrap().extend(&value);
                    model.get_mut(&place).unwrap().0.extend(&value);
                }
            }
            800..1000 => {
                let old = keyspace.insert(db, key, Entry::new(&name, OwnedValue::String(&value), expiry));
                assert_eq!(old.map(|old| describe(db, &old).1), model.insert(place, (value, expiry)));
            }
            _ => {
                let old = keyspace.set(db, key, OwnedValue::String(&value), expiry, 7);
                assert_eq!(keyspace.database(db).get(key).unwrap().access(), 7);
                assert_eq!(old.is_some(), model.insert(place, (value, expiry)).is_some());
            }
        }
    }

    fn expire_before(&mut self, now_ms: i64) {
        for db in 0..DATABASES {
            let mut expired = Vec::new();
            while self.keyspace.sweep_expired(db, now_ms, |entry| expired.push(entry.key().to_vec())) {}
            for name in expired {
                self.keyspace.remove(db, self.keyspace.key(&name));
            }
        }
        self.model.retain(|_, held| held.1.is_none_or(|at| at >= now_ms));
    }

    fn check(&mut self) {
        let mut scanned = Contents::new();
        for db in 0..DATABASES {
            let database = self.keyspace.database(db);
            let mut cursor = 0;
            while {
                cursor = database.scan(cursor, |entry| scanned.extend([describe(db, entry)]));
                cursor != 0
            } {}
            let expiries: Vec<_> =
                self.model.iter().filter(|(place, _)| place.0 == db).map(|(_, held)| held.1).collect();
            let volatile = expiries.iter().flatten().count();
            assert_eq!((database.len(), database.volatile_len()), (expiries.len(), volatile));
            assert_eq!(database.random(&mut self.rng).is_some(), !expiries.is_empty());
            let mut sampled = BTreeSet::new();
            self.keyspace
                .sample_volatile(db, &mut self.rng, 1, |entry| sampled.extend([entry.expires_at_ms().unwrap()]));
            assert_eq!(sampled.is_empty(), volatile == 0);
        }
        assert!(scanned == self.model);
    }
}

#[test]
fn the_keyspace_holds_what_a_map_holds_and_a_sweep_finds_every_expired_key() {
    for seed in 0..8 {
        let mut world = World::new(seed);
        for _ in 0..10 {
            (0..600).for_each(|_| world.change());
            world.check();
            let now_ms = world.rng.i64(0..1000);
            world.expire_before(now_ms);
            world.check();
        }
    }
}

#[test]
fn each_of_several_snapshots_equals_the_data_at_its_start() {
    for seed in 0..8 {
        let mut world = World::new(seed);
        let mut running: Vec<(Snapshot, Contents)> = Vec::new();
        let mut finished = 0;
        while finished < 30 {
            (0..world.rng.usize(..30)).for_each(|_| world.change());
            match world.rng.u32(..40) {
                0..3 if running.len() < 4 => {
                    let slots = (world.is_cluster && world.rng.bool()).then_some([1..=2]);
                    let mut expected = world.model.clone();
                    expected
                        .retain(|place, _| slots.as_ref().is_none_or(|slots| slots[0].contains(&slot_of(&place.1))));
                    if let Ok(snapshot) = world.keyspace.start_snapshot(slots.as_ref().map(|slots| &slots[..])) {
                        running.push((snapshot, expected));
                    }
                }
                3 if !running.is_empty() => running.remove(0).0.abandon(&mut world.keyspace),
                4 => world.expire_before(100),
                _ => _ = world.keyspace.tidy_snapshots(20, &mut Vec::new()),
            }
            running.retain_mut(|(snapshot, expected)| {
                let batch = snapshot.next_batch(&mut world.keyspace, world.rng.usize(..2500)).unwrap_or_default();
                for record in batch.records() {
                    let (place, held) = describe(record.db, &record.entry);
                    assert!(expected.remove(&place) == Some(held), "seed {seed}: a wrong or repeated key");
                }
                if snapshot.is_walked() {
                    assert!(expected.is_empty(), "seed {seed}: keys were missed");
                    finished += 1;
                }
                !snapshot.is_walked()
            });
        }
        world.check();
    }
}

#[test]
fn one_snapshot_too_many_is_refused_until_an_abandoned_one_is_tidied() {
    let mut world = World::new(0);
    (0..100).for_each(|_| world.change());
    let mut snapshots: Vec<_> = (0..MAX_SNAPSHOTS).map(|_| world.keyspace.start_snapshot(None).unwrap()).collect();
    snapshots[3].abandon(&mut world.keyspace);
    assert!(world.keyspace.start_snapshot(None).is_err());
    while world.keyspace.tidy_snapshots(10, &mut Vec::new()) {}
    assert!(world.keyspace.start_snapshot(None).is_ok());
}

/// A cluster's keyspace, in which a key's slot is the number before its colon.
fn with_slots(sizes: impl IntoIterator<Item = (u16, usize)>) -> Keyspace {
    let slot_of = |key: &[u8]| str::from_utf8(key).unwrap().split(':').next().unwrap().parse().unwrap();
    let mut keyspace = Keyspace::new(1, Some(slot_of));
    for (slot, size) in sizes {
        for name in (0..size).map(|index| format!("{slot}:{index}")) {
            keyspace.set(0, keyspace.key(name.as_bytes()), OwnedValue::String(&[0; 100]), Some(5), 0);
        }
    }
    keyspace
}

/// The keys that each way of sampling gives.
fn samples(keyspace: &mut Keyspace, rounds: usize) -> [Vec<Vec<u8>>; 3] {
    let rng = &mut fastrand::Rng::with_seed(1);
    let [mut single, mut few, mut volatile] = [const { Vec::new() }; 3];
    for _ in 0..rounds {
        single.extend(keyspace.database(0).random(rng).map(|entry| entry.key().to_vec()));
        keyspace.database(0).sample(rng, 5, |entry| few.push(entry.key().to_vec()));
        keyspace.sample_volatile(0, rng, 5, |entry| volatile.push(entry.key().to_vec()));
    }
    [single, few, volatile]
}

#[test]
fn keys_are_sampled_evenly_however_they_are_spread_over_slots() {
    let mut keyspace = with_slots([(9000, 15_000)].into_iter().chain((0..5000).map(|slot| (slot, 1))));
    for keys in samples(&mut keyspace, 20_000) {
        let crowded_percent = keys.iter().filter(|key| key.starts_with(b"9000:")).count() * 100 / keys.len();
        assert!((72..=78).contains(&crowded_percent), "{crowded_percent}");
    }
}

#[test]
fn a_withheld_slot_is_in_no_listing_sample_or_sweep() {
    let mut keyspace = with_slots([(1, 1), (2, 500)]);
    let seen = |keyspace: &mut Keyspace| {
        let mut seen: BTreeSet<_> = samples(keyspace, 50).into_iter().flatten().collect();
        seen.extend(keyspace.database(0).listed().map(|entry| entry.key().to_vec()));
        let mut cursor = 0;
        while {
            cursor = keyspace.database(0).scan(cursor, |entry| seen.extend([entry.key().to_vec()]));
            cursor != 0
        } {}
        while keyspace.sweep_expired(0, 10, |entry| seen.extend([entry.key().to_vec()])) {}
        seen.len()
    };
    for (slots, count) in [(vec![2], 1), (vec![1, 2], 0), (vec![], 501), (vec![1], 500)] {
        keyspace.withhold(slots);
        assert_eq!(seen(&mut keyspace), count);
    }
    keyspace.replace_with(with_slots([(1, 7), (3, 2)]));
    assert_eq!(seen(&mut keyspace), 2);
}

#[test]
fn what_a_flush_leaves_to_a_snapshot_is_charged_to_it_until_the_reader_lets_go() {
    let mut keyspace = with_slots([(1, 1000)]);
    let mut snapshot = keyspace.start_snapshot(None).unwrap();
    keyspace.flush(0);
    while keyspace.tidy_snapshots(100, &mut Vec::new()) {}
    let batch = snapshot.next_batch(&mut keyspace, 0).unwrap();
    assert_eq!(batch.records().len(), 1000);
    assert!((128_000..200_000).contains(&keyspace.held_bytes()), "{}", keyspace.held_bytes());
    drop(batch);
    assert_eq!(keyspace.held_bytes(), 0);
}
