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
