//! Values that are larger than the writer's and the reader's buffers.

use std::io::{self, BufReader};

use fastrand::Rng;
use keyfleet_rdb::{LoadedEntry, LoadedValue, Payload, Reader, Record, WriteOptions, Writer, dump};
use keyfleet_store::types::stream::{Block, Delivery, Group};
use keyfleet_store::types::{BlockLimit, End, Limits, List, Stream, StreamId};
use keyfleet_store::{Blob, Object, Value, ValueType};

use crate::heap::{freed_by, peak_of};
use crate::values::{read, write};

const MIB: usize = 1 << 20;
const FIXED_BUFFER_BYTES: usize = 5 * MIB;

/// Runs of noise and of repeats, which compress to about half.
fn mixed(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![b'r'; len];
    bytes.chunks_mut(3000).step_by(2).for_each(|run| rng.fill(run));
    bytes
}

fn paged(bytes: &[u8]) -> Object {
    let mut text = Blob::default();
    bytes.chunks(100_000).for_each(|piece| text.extend(piece));
    Object::Text(text)
}

fn stream_of(pairs: &[&[u8]]) -> Object {
    let mut stream = Stream::default();
    stream.log_mut().append(StreamId { ms: 1, seq: 1 }, pairs, Limits::default().stream);
    Object::Stream(stream)
}

fn list_of(element: &[u8]) -> Object {
    let mut list = List::default();
    list.push(End::Back, element, Limits::default().list);
    Object::List(list)
}

fn entry(number: usize, object: Object) -> LoadedEntry {
    let key = number.to_string().into_bytes();
    LoadedEntry { key, value: LoadedValue::Object(object), expires_at_ms: None, usage: None }
}

/// Strings around the size of a window, alone and inside collections.
pub fn long_strings() -> Vec<LoadedEntry> {
    let mut rng = Rng::with_seed(1);
    let mut noise = vec![0; MIB + 5000];
    rng.fill(&mut noise);
    let mut objects = vec![paged(&noise), paged(&vec![0; 3 * MIB]), stream_of(&[b"name", &noise])];
    for len in [MIB, MIB + 1, 2 * MIB, 2 * MIB + 1] {
        objects.push(paged(&mixed(&mut rng, len)));
    }
    objects.push(list_of(&mixed(&mut rng, 2 * MIB + 77)));
    objects.push(stream_of(&[b"a", &mixed(&mut rng, 2 * MIB), b"b", b"12"]));
    objects.into_iter().enumerate().map(|(number, object)| entry(number, object)).collect()
}

/// Compares what the values hold without going through the writer.
pub fn assert_same_bytes(found: &[LoadedEntry], expected: &[LoadedEntry]) {
    let bytes_of = |entry: &LoadedEntry| match entry.value.as_value() {
        Value::String(string) => vec![string.to_vec()],
        Value::Object(Object::List(list)) => list.iter().map(<[u8]>::to_vec).collect(),
        Value::Object(Object::Stream(stream)) => {
            let fields = stream.log().range(StreamId::MIN, StreamId::MAX).flat_map(|entry| entry.fields());
            fields.flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect()
        }
        Value::Object(other) => panic!("no test makes a {}", other.type_name()),
    };
    assert_eq!(found.len(), expected.len());
    for expected in expected {
        let found = found.iter().find(|entry| entry.key == expected.key).unwrap();
        assert!(bytes_of(found) == bytes_of(expected), "key {}", expected.key.escape_ascii());
    }
}

#[test]
fn long_strings_read_back_with_and_without_compression() {
    let entries = long_strings();
    let sizes = [true, false].map(|compression| {
        let file = write(&entries, WriteOptions { compression, ..Default::default() });
        assert_same_bytes(&read(&file).unwrap(), &entries);
        file.len()
    });
    assert!(sizes[0] < sizes[1] / 10 * 6, "{sizes:?}");
}

#[test]
fn a_string_has_the_same_payload_in_one_piece_and_in_pages() {
    let bytes = mixed(&mut Rng::with_seed(3), 2 * MIB + 999);
    let options = WriteOptions::default();
    assert!(dump(Value::String(bytes[..].into()), options) == dump(Value::Object(&paged(&bytes)), options));
}

#[test]
fn the_writer_uses_a_fixed_buffer_whatever_the_value() {
    let mut rng = Rng::with_seed(4);
    let bytes = mixed(&mut rng, 12 * MIB);
    let mut group = Group::default();
    for ms in 0..250_000 {
        group.assign(StreamId { ms, seq: 0 }, b"consumer", Delivery { at_ms: 1, count: 1 });
    }
    let mut with_pending = Stream::default();
    with_pending.groups_mut().insert(b"group"[..].into(), group);
    let objects = [
        Object::Text(bytes.clone().into()),
        paged(&bytes),
        list_of(&bytes),
        stream_of(&[b"name", &bytes]),
        stream_of(&bytes.chunks(1024).collect::<Vec<_>>()),
        Object::Stream(with_pending),
    ];
    for (index, object) in objects.iter().enumerate() {
        let mut writer = Writer::new(io::sink(), WriteOptions::default());
        let peak = peak_of(|| writer.entry(b"key", Value::Object(object), None, None).unwrap());
        assert!(peak < FIXED_BUFFER_BYTES, "value {index} took {peak} bytes");
    }
}

#[test]
fn a_long_string_is_loaded_without_a_second_copy() {
    let entries = [entry(0, paged(&mixed(&mut Rng::with_seed(5), 8 * MIB)))];
    for compression in [true, false] {
        let file = write(&entries, WriteOptions { compression, ..Default::default() });
        let mut reader = Reader::new(BufReader::with_capacity(1001, &file[..]), Limits::default(), &[]).unwrap();
        let mut records = Vec::new();
        let peak = peak_of(|| records.extend(std::iter::from_fn(|| reader.next_record().unwrap())));
        let Some(Record::Entry(loaded)) = records.pop() else { panic!("the file has an entry") };
        assert_same_bytes(std::slice::from_ref(&loaded), &entries);
        let kept = freed_by(|| drop(loaded));
        assert!(kept < 9 * MIB && peak < kept + MIB, "{peak} bytes to load {kept}");
    }
}

#[test]
fn a_long_compressed_string_that_makes_more_or_less_than_it_claims_is_refused() {
    const CLAIM_AT: usize = 7;
    let len = 2 * MIB as u32;
    let payload = dump(Value::Object(&paged(&mixed(&mut Rng::with_seed(6), len as usize))), WriteOptions::default());
    assert_eq!(payload[CLAIM_AT + 1..][..4], len.to_be_bytes());
    for claim in [len - 1, len + 1, 1 << 30] {
        let mut damaged = payload.clone();
        damaged[CLAIM_AT + 1..][..4].copy_from_slice(&claim.to_be_bytes());
        let peak = peak_of(|| {
            let error = Payload::open(&damaged, false).unwrap().value(&Limits::default(), &[]).unwrap_err();
            assert!(error.to_string().ends_with("a compressed string is not valid LZF"), "{error}");
        });
        assert!(peak < 3 * MIB, "{peak}");
    }
}

#[test]
fn a_stream_node_that_another_server_let_grow_is_loaded_as_several_blocks() {
    let mut block = Block::new(StreamId { ms: 1, seq: 0 }, [&b"name"[..]].into_iter());
    let mut stream = Stream::default();
    for ms in 1..=300 {
        stream.log_mut().last_id = StreamId { ms, seq: 0 };
        stream.log_mut().entries_added = ms;
        block.append(stream.log().last_id, &[b"name", &[ms as u8; 10_000]]);
    }
    stream.log_mut().append_block(block);
    let entries = [entry(0, Object::Stream(stream))];
    let loaded = read(&write(&entries, WriteOptions::default())).unwrap();
    assert_same_bytes(&loaded, &entries);
    let LoadedValue::Object(Object::Stream(stream)) = &loaded[0].value else { panic!("it is a stream") };
    assert_eq!(stream.log().blocks().len(), (300 * 10_000_usize).div_ceil(BlockLimit::MAX_BYTES));
}
