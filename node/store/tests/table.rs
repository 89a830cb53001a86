//! The hash table against a `HashSet`.

use std::collections::{HashMap, HashSet};

use keyfleet_store::ThinBytes;
use keyfleet_store::table::{Keyed, Shared, Table};

fn item(number: u32) -> ThinBytes {
    ThinBytes::new(number.to_string().as_bytes())
}

#[test]
fn it_holds_what_a_set_holds_while_it_grows_past_a_segment_and_shrinks_to_nothing() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut table, mut model) = (Table::new(), HashSet::new());
    for insert_percent in [90, 5] {
        for _ in 0..60_000 {
            let number = rng.u32(..16_000);
            assert_eq!(table.get(&item(number)).is_some(), model.contains(&number));
            if rng.u32(..100) < insert_percent {
                assert_eq!(table.insert(item(number)).is_none(), model.insert(number));
            } else {
                assert_eq!(table.remove(&item(number)).is_some(), model.remove(&number));
            }
        }
        assert_eq!((table.len(), table.clone().iter().count()), (model.len(), model.len()));
    }
    for number in model {
        assert!(table.remove(&item(number)).is_some());
    }
    assert_eq!(table.overhead_bytes(), 0);
}

#[test]
fn a_scan_sees_every_lasting_item_whatever_resizing_happens_meanwhile() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut table = Table::new();
        (0..100).for_each(|number| drop(table.insert(item(number))));
        let (mut seen, mut cursor, mut end) = (HashSet::new(), 0, 100);
        loop {
            cursor = table.scan(cursor, |item| seen.extend([item.to_vec()]));
            if cursor == 0 {
                break;
            }
            let new_end = rng.u32(100..500);
            (end..new_end).for_each(|number| drop(table.insert(item(number))));
            (new_end..end).for_each(|number| drop(table.remove(&item(number))));
            end = new_end;
        }
        assert!((0..100).all(|number| seen.contains(&*item(number))), "seed {seed}");
    }
}

#[test]
fn random_picks_are_about_even() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut table = Table::new();
    (0..40).for_each(|number| drop(table.insert(item(number))));
    let mut picks = HashMap::<_, u32>::new();
    for _ in 0..40_000 {
        *picks.entry(table.random(&mut rng).unwrap().to_vec()).or_default() += 1;
    }
    assert_eq!(picks.len(), 40);
    assert!(picks.values().all(|count| (500..1500).contains(count)), "{picks:?}");
}

/// A key with a value that can change.
#[derive(Clone)]
struct Pair([u8; 4], u32);

impl Keyed for Pair {
    fn key(&self) -> &[u8] {
        &self.0
    }

    fn heap_bytes(&self) -> usize {
        self.1 as usize % 100
    }
}

type Model = HashMap<[u8; 4], u32>;

fn check_shared(table: &Table<Pair, Shared>, model: &Model, rng: &mut fastrand::Rng) {
    let is_in_model = |pair: &Pair| model.get(&pair.0) == Some(&pair.1);
    assert_eq!(table.len(), model.len());
    assert_eq!(table.iter().count(), model.len());
    assert!(table.iter().all(is_in_model));
    let mut scanned = Model::new();
    let mut cursor = 0;
    loop {
        cursor = table.scan(cursor, |pair| assert_eq!(scanned.insert(pair.0, pair.1), None));
        if cursor == 0 {
            break;
        }
    }
    assert!(scanned == *model);
    for _ in 0..200 {
        assert!(table.random(rng).is_none_or(is_in_model));
        assert!(table.random_few(rng).all(is_in_model));
    }
}

#[test]
fn a_shared_table_holds_what_a_map_holds_and_leaves_its_clones_alone() {
    for seed in 0..3 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut table = Table::<Pair, Shared>::default();
        let mut model = Model::new();
        let mut clones = Vec::new();
        for step in 0..60_000 {
            let insert_percent = if step < 25_000 { 85 } else { 4 };
            let key = rng.u32(..10_000).to_le_bytes();
            assert_eq!(table.get(&key).map(|pair| &pair.1), model.get(&key));
            if rng.u32(..100) < insert_percent {
                assert_eq!(table.insert(Pair(key, step)).map(|pair| pair.1), model.insert(key, step));
            } else {
                assert_eq!(table.remove(&key).map(|pair| pair.1), model.remove(&key));
            }
            match rng.u32(..8000) {
                0..4 => clones.push((table.clone(), model.clone())),
                4..8 => {
                    let dropped = rng.usize(..=clones.len());
                    clones.drain(..dropped).for_each(|(table, model)| check_shared(&table, &model, &mut rng));
                }
                8..16 => table.compact(&mut rng.usize(..1 << 20)),
                16 => check_shared(&table, &model, &mut rng),
                _ => {}
            }
        }
        clones.drain(..).for_each(|(table, model)| check_shared(&table, &model, &mut rng));
        // The first pass starts where an earlier one has stopped.
        for _ in 0..2 {
            table.compact(&mut { usize::MAX });
        }
        assert_eq!(table.redundant_bytes(), 0);
        check_shared(&table, &model, &mut rng);
    }
}

#[test]
fn a_chain_too_long_for_a_patch_is_written_in_a_copy_of_its_segment() {
    const HASH: u64 = 300;
    let mut table = Table::<Pair, Shared>::default();
    (1000..5000_u32).for_each(|number| _ = table.insert(Pair(number.to_le_bytes(), 0)));
    (0..100_u32).for_each(|number| table.insert_absent(HASH, Pair(number.to_le_bytes(), 0)));
    let clone = table.clone();
    for key in (0..100_u32).rev().map(u32::to_le_bytes) {
        assert!(table.remove_hashed(HASH, &key).is_some());
        assert!(table.get_hashed(HASH, &key).is_none());
        assert!(clone.get_hashed(HASH, &key).is_some());
    }
}

#[test]
fn random_picks_are_about_even_between_patched_items_and_others() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut table = Table::<Pair, Shared>::default();
    (0..8000_u32).for_each(|number| _ = table.insert(Pair(number.to_le_bytes(), 0)));
    let _clone = table.clone();
    (0..4000_u32).for_each(|number| _ = table.insert(Pair(number.to_le_bytes(), 1)));
    let patched: u32 = (0..10_000).map(|_| table.random(&mut rng).unwrap().1).sum();
    assert!((4600..5400).contains(&patched), "{patched}");
}
