//! The hash table against a `HashSet`.

use std::collections::{HashMap, HashSet};

use keyfleet_store::ThinBytes;
use keyfleet_store::table::Table;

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
