use std::collections::BTreeMap;
use std::ops::Bound;

use keyfleet_store::types::ordered::OrderedMap;

use crate::for_seeds;

#[test]
fn an_ordered_map_behaves_like_the_standard_one_and_leaves_its_clones_alone() {
    for_seeds(6, |rng| {
        let mut map = OrderedMap::<u32, i64>::default();
        let mut model = BTreeMap::new();
        let mut clones = Vec::new();
        // The map grows to three levels and drains again, in turn at its ends and all over.
        for step in 0..30_000 {
            let is_growing = step < 12_000;
            let lowest = model.keys().next().copied().unwrap_or(1 << 20);
            let highest = model.keys().next_back().copied().unwrap_or(1 << 20);
            let inside = rng.u32(lowest..=highest);
            let key = match (step / 1500 % 3, is_growing) {
                (0, true) => highest + rng.u32(1..9),
                (1, true) if rng.bool() => lowest - 1,
                (_, true) => inside,
                (0, false) => lowest,
                (1, false) if rng.bool() => highest,
                (_, false) => model.range(inside..).next().map_or(inside, |(key, _)| *key),
            };
            match (rng.u8(..10), is_growing) {
                (0, _) => assert_eq!(map.remove(&inside), model.remove(&inside)),
                (1, _) => assert_eq!(
                    map.get_mut(&key).map(|value| std::mem::replace(value, step)),
                    model.get_mut(&key).map(|value| std::mem::replace(value, step))
                ),
                (2, _) | (_, true) => assert_eq!(map.insert(key, step), model.insert(key, step)),
                (_, false) => assert_eq!(map.remove(&key), model.remove(&key)),
            }
            assert_eq!(map.len(), model.len());
            assert_eq!(map.at_or_before(&inside), model.range(..=inside).next_back());
            if rng.u8(..100) == 0 {
                let bound = |key, kind| [Bound::Included(key), Bound::Excluded(key), Bound::Unbounded][kind];
                let range = (bound(inside, rng.usize(..3)), bound(inside + rng.u32(1..500), rng.usize(..2)));
                let mut found = map.range(range);
                let mut expected = model.range(range);
                assert_eq!(found.len(), expected.clone().count());
                for _ in 0..=found.len() {
                    match rng.bool() {
                        true => assert_eq!(found.next(), expected.next()),
                        false => assert_eq!(found.next_back(), expected.next_back()),
                    }
                }
                assert_eq!(map.first_key_value(), model.first_key_value());
                assert_eq!(map.last_key_value(), model.last_key_value());
            }
            if rng.u16(..1500) == 0 {
                clones.push((map.clone(), model.clone()));
            }
        }
        clones.push((map, model));
        assert!(clones.iter().all(|(map, model)| map.iter().eq(model)));
    });
}
