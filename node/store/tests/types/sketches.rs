use keyfleet_store::types::Bloom;
use keyfleet_store::types::bloom::BloomError;
use keyfleet_store::types::hyperloglog::{self, Fault, HyperLogLog, REGISTER_COUNT};

#[test]
fn a_hyperloglog_keeps_its_registers_in_both_forms_and_counts_within_three_percent() {
    let (mut bytes, mut model) = (hyperloglog::empty(), [0; REGISTER_COUNT]);
    let mut counter = HyperLogLog::open(&mut bytes).unwrap();
    for count in 1..=65_536_u32 {
        let (index, value) = hyperloglog::observe(&count.to_le_bytes());
        assert_eq!(counter.raise(index, value, 3000), Ok(value > model[index]));
        model[index] = value.max(model[index]);
        if count.is_power_of_two() {
            let mut registers = [0; REGISTER_COUNT];
            counter.merge_into(&mut registers).unwrap();
            assert_eq!((registers, counter.is_dense()), (model, count > 1024));
            assert!(hyperloglog::estimate(&registers).abs_diff(count.into()) <= u64::from(count) * 3 / 100);
        }
    }
}

#[test]
fn sparse_runs_that_miss_or_overshoot_the_registers_are_corrupt() {
    let whole = hyperloglog::empty();
    for bytes in [whole[..whole.len() - 1].to_vec(), [&whole[..], b"\x80"].concat()] {
        assert_eq!(HyperLogLog::open(bytes).unwrap().merge_into(&mut [0; REGISTER_COUNT]), Err(Fault::Corrupt));
    }
}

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
