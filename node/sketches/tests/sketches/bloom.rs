//! A Bloom filter's answers, limits and memory.

use fastrand::Rng;
use keyfleet_sketches::bloom::{Bloom, BloomError};
use keyfleet_store::Object;

use crate::checks::{check_footprint, check_scattered_writes};

#[test]
fn a_bloom_filter_forgets_nothing_and_keeps_its_error_rate_as_it_grows() {
    let mut filter = Bloom::new(500, 0.01, Some(2)).unwrap();
    (0..10_000_u32).for_each(|item| _ = filter.insert(&item.to_le_bytes()).unwrap());
    assert_eq!(filter.layers().len(), 5);
    assert!((0..10_000_u32).all(|item| filter.contains(&item.to_le_bytes())));
    let false_hits = (10_000..60_000_u32).filter(|item| filter.contains(&item.to_le_bytes())).count();
    assert!(false_hits < 600, "{false_hits}");
}

#[test]
fn a_bloom_filter_refuses_to_pass_its_limits() {
    let mut fixed = Bloom::new(1, 0.001, None).unwrap();
    assert_eq!(
        [fixed.insert(b"a"), fixed.insert(b"a"), fixed.insert(b"b")],
        [Ok(true), Ok(false), Err(BloomError::Full)]
    );
    assert_eq!(Bloom::new(u64::MAX, 0.01, None).unwrap_err(), BloomError::TooLarge);
}

#[test]
fn a_write_to_a_shared_filter_copies_at_most_pages() {
    let make = || {
        let mut filter = Bloom::new(5_000_000, 0.01, None).unwrap();
        let layer = &mut filter.layers_mut()[0];
        assert!(layer.write(0, &vec![1; layer.bytes().len()]));
        filter
    };
    check_footprint(make, Object::from, |filter, rng| _ = filter.insert(&rng.u64(..).to_le_bytes()));
}

#[test]
fn an_item_for_a_shared_filter_adds_under_a_kilobyte() {
    let mut filter = Bloom::new(10_000_000, 0.01, None).unwrap();
    let layer = &mut filter.layers_mut()[0];
    assert!(layer.write(0, &vec![1; layer.bytes().len()]));
    let write = |filter: &mut Bloom, rng: &mut Rng| _ = filter.insert(&rng.u64(..).to_le_bytes());
    check_scattered_writes("filter", filter, Object::from, 1000, write);
}
