mod damage;
#[path = "../../../store/tests/types/heap.rs"]
mod heap;
mod large;
mod moves;
mod peers;
mod values;

use std::io::{BufReader, Read};

use keyfleet_rdb::{BadFooter, Payload, Reader, Record, Usage, Version, WriteOptions, Writer, dump, dump_functions};
use keyfleet_store::Value;
use keyfleet_store::types::Limits;
use values::{assert_same, describe, entries, read, write};

#[test]
fn every_type_reads_back_in_every_version() {
    for (seed, version) in (0..).zip([Version::V10, Version::V11, Version::V12]) {
        let entries = entries(seed, 60, 600, version);
        let options = WriteOptions { version, compression: seed != 1, checksum: seed != 2 };
        assert_same(read(&write(&entries, options)).unwrap(), &entries);
    }
}

#[test]
fn a_payload_keeps_all_of_a_value_in_the_version_that_it_asks_for() {
    for entry in entries(3, 100, 40, Version::V12) {
        let value = entry.value.as_value();
        let mut payload = dump(value, WriteOptions { version: Version::exact_for(value), ..Default::default() });
        let restored = Payload::open(&payload, true).unwrap().value(&Limits::default(), &[]).unwrap();
        assert_eq!(describe(restored.as_value()), describe(value));
        payload[0] ^= 1;
        assert_eq!(Payload::open(&payload, true).unwrap_err(), BadFooter);
    }
}

#[test]
fn function_libraries_read_back_from_a_payload() {
    let payload = dump_functions([&b"one"[..], b"two"], WriteOptions::default());
    assert_eq!(Payload::open(&payload, true).unwrap().functions().unwrap(), [b"one", b"two"]);
}

#[test]
fn the_reader_takes_no_byte_beyond_the_file_however_it_is_buffered() {
    let mut writer = Writer::new(Vec::new(), WriteOptions::default());
    writer.aux(b"ctime", b"1700000000").unwrap();
    writer.function(b"code").unwrap();
    writer.select_db(70);
    writer.size_hint(1, 0);
    writer.entry(b"key", Value::String([7; 100][..].into()), None, Some(Usage::Frequency(9))).unwrap();
    let file = writer.finish().unwrap();
    for capacity in [1, 2, 7, 4096] {
        let source = BufReader::with_capacity(capacity, file.chain(&b"what follows"[..]));
        let mut reader = Reader::new(source, Limits::default(), &[]).unwrap();
        let records: Vec<_> = std::iter::from_fn(|| reader.next_record().unwrap()).collect();
        let [
            Record::Aux { value, .. },
            Record::Function(_),
            Record::SelectDb(70),
            Record::SizeHint { keys: 1, .. },
            Record::Entry(entry),
        ] = &records[..]
        else {
            panic!("{records:?}");
        };
        assert_eq!((&value[..], entry.usage), (&b"1700000000"[..], Some(Usage::Frequency(9))));
        assert_eq!(reader.offset(), file.len() as u64);
        assert_eq!(std::io::read_to_string(reader.into_inner()).unwrap(), "what follows");
    }
}

#[test]
fn field_times_are_never_dropped_to_fit_an_older_version() {
    let entries = entries(4, 40, 10, Version::V12);
    let timed = entries.iter().find(|entry| Version::needed_for(entry.value.as_value()) == Version::V12).unwrap();
    let mut writer = Writer::new(Vec::new(), WriteOptions::default());
    let error = writer.entry(b"key", timed.value.as_value(), None, None).unwrap_err();
    assert_eq!(error.to_string(), "RDB version 10 cannot hold the expiry times of hash fields");
}

#[test]
fn type_22_is_read_by_the_family_that_wrote_it() {
    let valkey = b"VALKEY080\x16\x01k\x02\x01a\x01x\x09\0\0\0\0\0\0\0\x01b\x01y\xff\xff\xff\xff\xff\xff\xff\xff";
    let redis = b"REDIS0012\x16\x01k\x02\x09\x01a\x01x\x00\x01b\x01y";
    for records in [&valkey[..], redis] {
        let entries = read(&[records, b"\xff\0\0\0\0\0\0\0\0"].concat()).unwrap();
        assert_eq!(describe(entries[0].value.as_value()), ["a x Some(9)", "b y None"]);
    }
}

#[test]
fn a_listpack_element_of_16383_bytes_is_read_as_redis_and_as_valkey_9_write_it() {
    for back_length in [&b"\x00\xff\xff"[..], b"\x7f\xff"] {
        let size = 6 + 16_383 + back_length.len() as u32 + 1;
        let listpack =
            [&size.to_le_bytes()[..], b"\x01\0\xf0\xfa\x3f\0\0", &[b'x'; 16_378], back_length, b"\xff"].concat();
        let file = [&b"REDIS0011\x14\x01k\x80"[..], &size.to_be_bytes(), &listpack, b"\xff\0\0\0\0\0\0\0\0"].concat();
        assert_eq!(describe(read(&file).unwrap()[0].value.as_value()), ["x".repeat(16_378)]);
    }
}
