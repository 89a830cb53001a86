use std::collections::BTreeSet;

use keyfleet_store::ValueType;
use keyfleet_store::types::{Limits, Set};

use crate::{for_seeds, pack_limit, scan_all, word};

#[test]
fn a_set_behaves_like_a_set_in_each_of_its_forms() {
    for_seeds(60, |rng| {
        let limits = Limits { set: pack_limit(rng), integer_set_entries: rng.usize(..40), ..Limits::default() };
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for step in 0..300 {
            let integer = (rng.i64(-4..4) << (rng.u32(..4) * 15)).to_string().into_bytes();
            let member = if step < 100 { integer } else { word(rng, 60) };
            assert_eq!(set.contains(&member), model.contains(&member));
            if rng.u8(..3) == 0 {
                assert_eq!(set.remove(&member), model.remove(&member));
            } else {
                assert_eq!(set.insert(&member, &limits), model.insert(member));
            }
            assert_eq!(set.len(), model.len());
            assert_eq!(set.random(rng).map(|member| model.contains(&*member)), model.first().map(|_| true));
        }
        let mut scanned = BTreeSet::new();
        scan_all(|cursor| set.scan(cursor, |member| _ = scanned.insert(member.to_vec())));
        assert_eq!(scanned, model);
    });
}

#[test]
fn only_canonical_integers_stay_in_the_integer_form() {
    for (member, encoding) in [
        ("-9223372036854775808", "intset"),
        ("9223372036854775808", "listpack"),
        ("07", "listpack"),
        ("-0", "listpack"),
    ] {
        let mut set = Set::default();
        set.insert(member.as_bytes(), &Limits::default());
        assert_eq!((set.encoding(), &*set.iter().next().unwrap()), (encoding, member.as_bytes()));
    }
}
