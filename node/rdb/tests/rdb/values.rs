//! Random values of every type, and a way to compare them.

use fastrand::Rng;
use keyfleet_rdb::{LoadedEntry, LoadedValue, ReadError, Reader, Record, Version, WriteOptions, Writer};
use keyfleet_store::types::hash::Field;
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::stream::{Delivery, Group};
use keyfleet_store::types::{End, Hash, Limits, List, Set, SortedSet, Stream, StreamId};
use keyfleet_store::{Object, Value, ValueType};

/// In the year 2100.
const FUTURE_MS: i64 = 4_102_444_800_000;

fn string(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..40) {
        0 => vec![b'x'; [63, 64, 125, 126, 4095, 4096, 16_379][rng.usize(..7)]],
        1..16 => (rng.i64(..) >> rng.u32(..64)).to_string().into_bytes(),
        _ => (0..rng.usize(..30)).map(|_| rng.u8(..)).collect(),
    }
}

fn stream(rng: &mut Rng, len: usize, version: Version) -> Stream {
    let (mut stream, mut group) = (Stream::default(), Group::new(StreamId::MAX, rng.bool().then_some(0)));
    for _ in 0..len {
        let id = StreamId { ms: stream.log().last_id.ms + rng.u64(1..1 << 20), seq: rng.u64(..) >> rng.u32(..64) };
        let name = if rng.u8(..4) == 0 { string(rng) } else { b"name".to_vec() };
        stream.log_mut().append(id, &[&name, &string(rng)], Limits::default().stream);
        match rng.u8(..8) {
            0 => _ = stream.log_mut().remove(id),
            1 => group.assign(id, &[rng.u8(..3)], Delivery { at_ms: rng.i64(0..FUTURE_MS), count: rng.u64(..9) }),
            _ => {}
        }
    }
    for name in 0..3 {
        if let Some(consumer) = group.consumer_mut(&[name]) {
            consumer.active_at_ms = (version == Version::V10 || rng.bool()).then_some(consumer.seen_at_ms);
        }
    }
    stream.groups_mut().insert(string(rng).into(), group);
    stream
}

fn value(rng: &mut Rng, max_len: usize, version: Version) -> LoadedValue {
    let (limits, len) = (Limits::default(), if rng.bool() { rng.usize(1..5) } else { rng.usize(1..max_len) });
    let (mut list, mut set, mut hash, mut sorted) =
        (List::default(), Set::default(), Hash::default(), SortedSet::default());
    let kind = rng.u8(..6);
    for _ in 0..len {
        let element = string(rng);
        match kind {
            0 => return LoadedValue::String(element),
            1 => return LoadedValue::Object(Object::Stream(stream(rng, len - 1, version))),
            2 => list.push(End::Back, &element, limits.list),
            3 => _ = set.insert(&element, &limits),
            4 => _ = sorted.insert(Scored { score: 1.0 / f64::from(rng.i8(..)), member: &element }, limits.sorted_set),
            _ => {
                let expires_at_ms = (version == Version::V12 && rng.bool()).then(|| FUTURE_MS + rng.i64(0..99_999));
                hash.insert(Field { name: &element, value: &string(rng), expires_at_ms }, limits.hash);
            }
        }
    }
    let objects = [Object::List(list), Object::Set(set), Object::SortedSet(sorted), Object::Hash(hash)];
    LoadedValue::Object(objects.into_iter().find(|object| !object.is_empty_collection()).unwrap())
}

pub fn entries(seed: u64, count: usize, max_len: usize, version: Version) -> Vec<LoadedEntry> {
    let mut rng = Rng::with_seed(seed);
    let entry = |number: usize| LoadedEntry {
        key: number.to_string().into_bytes(),
        value: value(&mut rng, max_len, version),
        expires_at_ms: rng.bool().then_some(FUTURE_MS),
        usage: None,
    };
    (0..count).map(entry).collect()
}

pub fn write(entries: &[LoadedEntry], options: WriteOptions) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), options);
    writer.select_db(0);
    for entry in entries {
        writer.entry(&entry.key, entry.value.as_value(), entry.expires_at_ms, entry.usage).unwrap();
    }
    writer.finish().unwrap()
}

pub fn read_records(file: &[u8]) -> Result<Vec<Record>, ReadError> {
    let mut reader = Reader::new(file, Limits::default(), &[])?;
    std::iter::from_fn(|| reader.next_record().transpose()).collect()
}

pub fn read(file: &[u8]) -> Result<Vec<LoadedEntry>, ReadError> {
    let entry = |record| if let Record::Entry(entry) = record { Some(entry) } else { None };
    Ok(read_records(file)?.into_iter().filter_map(entry).collect())
}

/// All that a value holds, whatever its encoding.
pub fn describe(value: Value<'_>) -> Vec<String> {
    let sorted = |mut lines: Vec<String>| {
        lines.sort();
        lines
    };
    let text = |bytes: &[u8]| bytes.escape_ascii().to_string();
    match value {
        Value::String(string) => vec![format!("{string:?}")],
        Value::Object(Object::Text(string)) => vec![format!("{string:?}")],
        Value::Object(Object::List(list)) => list.iter().map(text).collect(),
        Value::Object(Object::Set(set)) => sorted(set.iter().map(|member| text(&member)).collect()),
        Value::Object(Object::SortedSet(set)) => {
            set.iter().map(|item| format!("{} {}", item.score, text(item.member))).collect()
        }
        Value::Object(Object::Hash(hash)) => {
            let line =
                |field: Field<'_>| format!("{} {} {:?}", text(field.name), text(field.value), field.expires_at_ms);
            sorted(hash.iter().map(line).collect())
        }
        Value::Object(Object::Module(value)) => vec![format!("{value:?}")],
        Value::Object(Object::Stream(stream)) => {
            let log = stream.log();
            let fields = log.range(StreamId::MIN, StreamId::MAX).flat_map(|entry| {
                entry.fields().map(move |(name, value)| format!("{} {} {}", entry.id, text(name), text(value)))
            });
            fields
                .chain([format!("{} {} {} {:?}", log.last_id, log.max_deleted_id, log.entries_added, stream.groups())])
                .collect()
        }
    }
}

pub fn assert_same(mut found: Vec<LoadedEntry>, expected: &[LoadedEntry]) {
    found.sort_by_key(|entry| (entry.key.len(), entry.key.clone()));
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert_eq!((&found.key, found.expires_at_ms), (&expected.key, expected.expires_at_ms));
        assert_eq!(describe(found.value.as_value()), describe(expected.value.as_value()));
    }
}
