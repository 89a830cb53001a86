//! A Bloom filter in files, payloads, digests and slot moves.

use std::io::{self, BufReader};

use fastrand::Rng;
use keyfleet_rdb::{Cause, LoadedValue, Payload, Reader, Record, WriteOptions, Writer, dump};
use keyfleet_sketches::VALUE_TYPES;
use keyfleet_sketches::bloom::Bloom;
use keyfleet_store::types::Limits;
use keyfleet_store::value::{Digest, Fingerprint};
use keyfleet_store::{Entry, Object, OwnedValue, Value};

use crate::heap::{freed_by, peak_of};

const MIB: usize = 1 << 20;

fn layered(first_capacity: u64) -> Bloom {
    let mut filter = Bloom::new(first_capacity, 0.01, Some(3)).unwrap();
    for item in 0..10 * first_capacity {
        filter.insert(&item.to_le_bytes()).unwrap();
    }
    assert_eq!(filter.layers().len(), 3);
    filter
}

/// One layer, with runs of noise and of repeats that compress to about half.
fn filled(capacity: u64) -> Bloom {
    let mut filter = Bloom::new(capacity, 0.01, None).unwrap();
    let layer = &mut filter.layers_mut()[0];
    let mut bytes = vec![b'r'; layer.bytes().len()];
    let mut rng = Rng::with_seed(capacity);
    for run in bytes.chunks_mut(3000).step_by(2) {
        rng.fill(run);
    }
    assert!(layer.write(0, &bytes));
    filter
}

#[track_caller]
fn assert_same(loaded: &LoadedValue, expected: &Bloom) {
    let LoadedValue::Object(Object::Module(value)) = loaded else { panic!("it is no module's value") };
    let filter: &Bloom = value.downcast().unwrap();
    let layers = |filter: &Bloom| -> Vec<_> {
        filter.layers().iter().map(|layer| (layer.shape(), layer.items(), layer.bytes().to_vec())).collect()
    };
    assert_eq!(filter.expansion(), expected.expansion());
    assert!(layers(filter) == layers(expected));
}

fn payload_of(filter: &Bloom) -> Vec<u8> {
    dump(Value::Object(&filter.clone().into()), WriteOptions::default())
}

#[test]
fn a_filter_of_several_layers_reads_back() {
    let filter = layered(10);
    let restored = Payload::open(&payload_of(&filter), true).unwrap().value(&Limits::default(), VALUE_TYPES);
    assert_same(&restored.unwrap(), &filter);
}

#[test]
fn a_reader_that_is_not_given_the_type_refuses_a_filter_by_name() {
    let error = Payload::open(&payload_of(&layered(10)), true).unwrap().value(&Limits::default(), &[]).unwrap_err();
    assert!(matches!(error.cause, Cause::ModuleType(name) if name == "MBbloom--"));
}

#[test]
fn a_filter_is_written_through_a_fixed_buffer() {
    let object = filled(10_000_000).into();
    let mut writer = Writer::new(io::sink(), WriteOptions::default());
    let peak = peak_of(|| writer.entry(b"key", Value::Object(&object), None, None).unwrap());
    assert!(peak < 5 * MIB, "it took {peak} bytes");
}

#[test]
fn a_filter_is_loaded_without_a_second_copy() {
    let filter = filled(7_000_000);
    for compression in [true, false] {
        let mut writer = Writer::new(Vec::new(), WriteOptions { compression, ..Default::default() });
        writer.entry(b"key", Value::Object(&filter.clone().into()), None, None).unwrap();
        let file = writer.finish().unwrap();
        let source = BufReader::with_capacity(1001, &file[..]);
        let mut reader = Reader::new(source, Limits::default(), VALUE_TYPES).unwrap();
        let mut record = None;
        let peak = peak_of(|| record = reader.next_record().unwrap());
        let Some(Record::Entry(loaded)) = record else { panic!("the file has an entry") };
        assert_same(&loaded.value, &filter);
        let kept = freed_by(|| drop(loaded));
        assert!(kept < 9 * MIB && peak < kept + MIB, "{peak} bytes to load {kept}");
    }
}

/// The expected values were computed by the code of commit 794a08a.
#[test]
fn a_filter_is_stored_digested_and_moved_as_earlier_nodes_do_it() {
    let hash = |bytes: &[u8]| Fingerprint::default().bytes(bytes).finish();
    let describe = |filter: Bloom| {
        let payload = payload_of(&filter);
        let entry = Entry::new(b"key", OwnedValue::Object(filter.into()), None);
        let mut commands = Vec::new();
        keyfleet_rdb::rebuild([&entry], |bytes, _| io::Write::write_all(&mut commands, bytes)).unwrap();
        let digest = Digest::default().with_value(&entry);
        format!("{:x} {:x} {:x} {digest}", hash(&payload), hash(&commands), Fingerprint::of(&entry))
    };
    assert_eq!(
        describe(layered(10)),
        "a0613e1e9387eb29 a4f4bfa8452a3ac 233c79a024085ddb 07e43db299ad3dc673635cd6e298da3de2e69ea3"
    );
    assert_eq!(
        describe(filled(2_000_000)),
        "1bb0ad1cd3bf2a1e 7c6b698cdf679905 299f36d4b5bee252 d945911bdaeb16536c84698eab64af263a994fc9"
    );
}
