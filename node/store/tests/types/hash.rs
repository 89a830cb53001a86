use std::collections::BTreeMap;

use keyfleet_store::ValueType;
use keyfleet_store::types::hash::{Field, HashBuilder};
use keyfleet_store::types::{Duplicate, Hash, Limits};

use crate::{for_seeds, pack_limit, scan_all, word};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

fn model_of<'a>(fields: impl IntoIterator<Item = Field<'a>>) -> Model {
    fields.into_iter().map(|field| (field.name.to_vec(), (field.value.to_vec(), field.expires_at_ms))).collect()
}

#[test]
fn a_hash_behaves_like_a_map_with_times() {
    for_seeds(40, |rng| {
        let (limit, with_times) = (pack_limit(rng), rng.bool());
        let (mut hash, mut model) = (Hash::default(), Model::new());
        for _ in 0..400 {
            let name = word(rng, 60);
            // A very large field keeps its time in another place.
            let value = if rng.u8(..40) == 0 { vec![b'x'; 70_000] } else { word(rng, 500) };
            let expires_at_ms = (with_times && rng.u8(..4) == 0).then(|| rng.i64(1..50));
            match rng.u8(..4) {
                0 => assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
                1 => {
                    let found = model.get_mut(&name).map(|field| field.1 = expires_at_ms).is_some();
                    assert_eq!(hash.set_expiry(&name, expires_at_ms), found);
                }
                _ => {
                    let is_new = hash.insert(Field { name: &name, value: &value, expires_at_ms }, limit);
                    assert_eq!(is_new, model.insert(name.clone(), (value, expires_at_ms)).is_none());
                }
            }
            assert_eq!(model_of(hash.get(&name)).get(&name), model.get(&name));
            assert_eq!(hash.len(), model.len());
            assert_eq!(hash.next_expiry_ms(), model.values().filter_map(|field| field.1).min());
            assert_eq!(hash.random(rng).map(|field| model.contains_key(field.name)), model.keys().next().map(|_| true));
        }
        let mut expired: Vec<_> = hash.expired(25).collect();
        expired.sort();
        assert!(expired.into_iter().eq(model.keys().filter(|name| model[*name].1.is_some_and(|at| at < 25))));

        let mut scanned = Vec::new();
        scan_all(|cursor| hash.scan(cursor, |field| scanned.push(field)));
        assert_eq!(model_of(scanned), model);

        let build = |extra: Option<Field<'_>>| {
            let mut builder = HashBuilder::new(limit, with_times);
            hash.iter().chain(extra).try_for_each(|field| builder.push(field))?;
            builder.finish().map(|built| model_of(built.iter()))
        };
        assert_eq!(build(None), Ok(model));
        assert_eq!(build(hash.random(rng)), Err(Duplicate));
    });
}

#[test]
fn a_small_hash_costs_two_bytes_a_field_beyond_its_text() {
    let mut hash = Hash::default();
    for digit in b'0'..=b'9' {
        hash.insert(Field::new(&[digit; 6], &[digit; 16]), Limits::default().hash);
    }
    assert_eq!((hash.encoding(), hash.memory_usage()), ("listpack", 4 + 10 * 24));
}
