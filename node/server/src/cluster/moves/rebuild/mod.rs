//! The commands that make a key again elsewhere. A large value takes many small ones, so that neither
//! end needs a second copy of it, and the server which runs them holds up nobody.
//!
//! They are all commands that Redis has, since they also reach the target's replicas and its AOF.

mod script;
mod stream;

use std::borrow::Cow;
use std::collections::BTreeMap;

use keyfleet_rdb::{Version, WriteOptions};
use keyfleet_store::types::{Bloom, Hash};
use keyfleet_store::{BlobRef, Entry, Object, Value};

pub use self::script::Script;
use self::script::{BYTES_PER_COMMAND, ELEMENTS_PER_COMMAND, Sent, batches};

/// The key must not exist there yet.
pub fn rebuild(script: &mut Script, entry: &Entry) -> Sent {
    let key = entry.key();
    match entry.value() {
        Value::String(string) => rebuild_string(script, key, string)?,
        Value::Object(Object::Text(text)) => rebuild_string(script, key, text.view())?,
        Value::Object(object) if !is_large(object) => restore(script, entry)?,
        Value::Object(Object::List(list)) => script.add_batched(&[b"RPUSH", key], list.iter().map(|item| [item]))?,
        Value::Object(Object::Set(set)) => script.add_batched(&[b"SADD", key], set.iter().map(|member| [member]))?,
        Value::Object(Object::SortedSet(set)) => {
            let score = |score: f64| Cow::Owned(format!("{score:?}").into_bytes());
            let pairs = set.iter().map(|item| [score(item.score), Cow::Borrowed(item.member)]);
            script.add_batched(&[b"ZADD", key], pairs)?;
        }
        Value::Object(Object::Hash(hash)) => rebuild_hash(script, key, hash)?,
        Value::Object(Object::Bloom(filter)) => rebuild_filter(script, key, filter)?,
        Value::Object(Object::Stream(value)) if stream::can_rebuild(value) => stream::rebuild(script, key, value)?,
        Value::Object(Object::Stream(_)) => restore(script, entry)?,
    }
    match entry.expires_at_ms() {
        Some(at_ms) => script.add(&[b"PEXPIREAT", key, at_ms.to_string().as_bytes()]),
        None => Ok(()),
    }
}

fn is_large(object: &Object) -> bool {
    object.element_count() > ELEMENTS_PER_COMMAND || object.memory_usage() > BYTES_PER_COMMAND
}

fn restore(script: &mut Script, entry: &Entry) -> Sent {
    let options = WriteOptions { version: Version::exact_for(entry.value()), compression: false, checksum: true };
    script.add(&[b"RESTORE", entry.key(), b"0", &keyfleet_rdb::dump(entry.value(), options)])
}

fn rebuild_string(script: &mut Script, key: &[u8], string: BlobRef) -> Sent {
    let mut pieces = string.chunks(BYTES_PER_COMMAND);
    script.add(&[b"SET", key, &pieces.next().unwrap_or_default()])?;
    pieces.try_for_each(|piece| script.add(&[b"APPEND", key, &piece]))
}

fn rebuild_hash(script: &mut Script, key: &[u8], hash: &Hash) -> Sent {
    for fields in batches(hash.iter(), |field| field.name.len() + field.value.len()) {
        script.add_batched(&[b"HSET", key], fields.iter().map(|field| [field.name, field.value]))?;
        let mut names_by_time: BTreeMap<i64, Vec<&[u8]>> = BTreeMap::new();
        for field in &fields {
            if let Some(at_ms) = field.expires_at_ms {
                names_by_time.entry(at_ms).or_default().push(field.name);
            }
        }
        for (at_ms, names) in names_by_time {
            let time = at_ms.to_string();
            let count = names.len().to_string();
            script.add(&[&[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", count.as_bytes()], &names[..]].concat())?;
        }
    }
    Ok(())
}

/// Each piece goes with one more than the offset at which it ends, as BF.SCANDUMP gives it.
fn rebuild_filter(script: &mut Script, key: &[u8], filter: &Bloom) -> Sent {
    script.add(&[b"BF.LOADCHUNK", key, b"1", &keyfleet_engine::bloom_header(filter)])?;
    let mut iterator = 1;
    for piece in filter.layers().iter().flat_map(|layer| layer.bytes().chunks(BYTES_PER_COMMAND)) {
        iterator += piece.len();
        script.add(&[b"BF.LOADCHUNK", key, iterator.to_string().as_bytes(), &piece])?;
    }
    Ok(())
}
