//! What the reader says to bad input.

use keyfleet_rdb::{Cause, Record, Version, WriteOptions};

use crate::values::{assert_same, entries, read, read_records, write};

fn file_with(records: &[u8]) -> Vec<u8> {
    [b"REDIS0012", records, b"\xff\0\0\0\0\0\0\0\0"].concat()
}

#[test]
fn each_fault_is_named_with_its_offset_and_key() {
    let cases: [(&[u8], &str); 9] = [
        (b"\x02\x01k\x02\x01a\x01a", "at offset 17, in key \"k\": a field or member appears twice"),
        (b"\x04\x01k\x02\x01a\x00\x01a\x00", "at offset 19, in key \"k\": a field or member appears twice"),
        (b"\x05\x01k\x01\x01a\0\0\0\0\0\0\xf8\x7f", "at offset 23, in key \"k\": a score is not a number"),
        (b"\x00\x01k\x80\x70\0\0\0", "at offset 26, in key \"k\": the data ends too early"),
        (b"\x00\x01k\x81\x70\0\0\0\0\0\0\0", "at offset 21, in key \"k\": a string claims to have 2 GiB or more"),
        (b"\x14\x01k\x07\x07\0\0\0\x01\0\xff", "at offset 20, in key \"k\": a listpack has the wrong count"),
        (b"\x13\x01k\x01\x00", "at offset 14, in key \"k\": a stream's node key is not an ID"),
        (b"\x63\x01k", "at offset 12, in key \"k\": unknown value type or opcode 99"),
        (
            b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03",
            "at offset 21, in key \"k\": the value has the module type 'ReJSON-RL', which Keyfleet cannot hold",
        ),
    ];
    for (records, message) in cases {
        assert_eq!(read(&file_with(records)).unwrap_err().to_string(), message);
    }
}

#[test]
fn a_version_from_the_future_or_the_other_family_is_refused() {
    for header in ["REDIS0014", "REDIS0080", "REDIS0000", "VALKEY011", "VALKEY081"] {
        assert!(matches!(read(header.as_bytes()).unwrap_err().cause, Cause::Version(_)), "{header}");
    }
    assert!(matches!(read(b"*1\r\n$4\r\nPING\r\n").unwrap_err().cause, Cause::Signature));
}

#[test]
fn what_is_passed_over_is_named() {
    let file = file_with(b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x02\x05\x01x\x00\x02\x01k\x00");
    let [Record::Skipped(module), Record::Skipped(empty)] = &read_records(&file).unwrap()[..] else { panic!() };
    assert_eq!([module, empty], ["the settings of the module type 'ReJSON-RL'", "the empty collection \"k\""]);
}

#[test]
fn every_cut_and_every_flipped_bit_is_noticed() {
    let file = write(&entries(5, 12, 4, Version::V12), WriteOptions { version: Version::V12, ..Default::default() });
    for at in 0..file.len() {
        assert!(read(&file[..at]).is_err(), "cut at {at}");
        let mut flipped = file.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(read(&flipped).is_err(), "flipped at {at}");
    }
}

#[test]
fn without_a_checksum_changed_bytes_give_an_error_or_values_that_can_be_saved_again() {
    let options = WriteOptions { version: Version::V12, compression: false, checksum: false };
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(6), 0);
    for seed in 0..100 {
        let file = write(&entries(seed, 1, 8, Version::V12), options);
        for _ in 0..100 {
            let mut changed = file.clone();
            changed[rng.usize(11..file.len() - 8)] = rng.u8(..);
            if let Ok(entries) = read(&changed) {
                assert_same(read(&write(&entries, options)).unwrap(), &entries);
                accepted += 1;
            }
        }
    }
    assert!((1000..9500).contains(&accepted), "{accepted}");
}
