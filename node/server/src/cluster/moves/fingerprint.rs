//! A 64-bit hash of a key with its value and times, which is equal on both ends of a move if it arrived.
//!
//! It does not depend on how the value is stored. It leaves out what no effect carries: when a stream's
//! consumers were last seen, and when and how often a pending entry was delivered. It is part of the move
//! protocol, so a change to it needs a new version of that.

use keyfleet_store::types::{Stream, StreamId};
use keyfleet_store::{BlobRef, Entry, Object, Value};
use xxhash_rust::xxh64::Xxh64;

struct Hasher(Xxh64);

impl Hasher {
    fn new() -> Self {
        Self(Xxh64::new(0))
    }

    fn number(&mut self, number: u64) -> &mut Self {
        self.0.update(&number.to_le_bytes());
        self
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).0.update(bytes);
        self
    }

    fn blob(&mut self, blob: BlobRef) -> &mut Self {
        self.number(blob.len() as u64);
        blob.slices().for_each(|slice| self.0.update(slice));
        self
    }

    fn time(&mut self, at_ms: Option<i64>) -> &mut Self {
        self.number(at_ms.unwrap_or(i64::MIN).cast_unsigned())
    }

    fn id(&mut self, id: StreamId) -> &mut Self {
        self.number(id.ms).number(id.seq)
    }

    /// Takes in the hashes of parts whose order does not matter.
    fn unordered(&mut self, hashes: impl Iterator<Item = u64>) -> &mut Self {
        self.number(hashes.fold(0, u64::wrapping_add))
    }

    fn finish(&self) -> u64 {
        self.0.digest()
    }
}

pub fn fingerprint(entry: &Entry) -> u64 {
    let mut hasher = Hasher::new();
    hasher.bytes(entry.key()).time(entry.expires_at_ms()).bytes(keyfleet_engine::type_name(entry).as_bytes());
    match entry.value() {
        Value::String(string) => _ = hasher.blob(string),
        Value::Object(object) => take_object(&mut hasher, object),
    }
    hasher.finish()
}

fn take_object(hasher: &mut Hasher, object: &Object) {
    match object {
        Object::Text(text) => _ = hasher.blob(text.view()),
        Object::List(list) => list.iter().for_each(|element| _ = hasher.bytes(element)),
        Object::Set(set) => _ = hasher.unordered(set.iter().map(|member| Hasher::new().bytes(&member).finish())),
        // Adding zero makes -0 into 0, which a packed set does not tell apart.
        Object::SortedSet(set) => {
            set.iter().for_each(|item| _ = hasher.bytes(item.member).number((item.score + 0.0).to_bits()))
        }
        Object::Hash(hash) => {
            let fields = hash.iter();
            hasher
                .unordered(fields.map(|field| {
                    Hasher::new().bytes(field.name).bytes(field.value).time(field.expires_at_ms).finish()
                }));
        }
        Object::Stream(stream) => take_stream(hasher, stream),
        Object::Bloom(filter) => {
            for layer in filter.layers() {
                hasher.number(layer.shape().capacity).number(layer.items()).blob(layer.bytes());
            }
        }
    }
}

fn take_stream(hasher: &mut Hasher, stream: &Stream) {
    let log = stream.log();
    hasher.id(log.last_id).id(log.max_deleted_id).number(log.entries_added);
    for entry in log.range(StreamId::MIN, StreamId::MAX) {
        hasher.id(entry.id).number(entry.fields().len() as u64);
        for (name, value) in entry.fields() {
            hasher.bytes(name).bytes(value);
        }
    }
    for (name, group) in stream.groups().iter() {
        hasher.bytes(name).id(group.last_delivered_id).number(group.entries_read.unwrap_or(u64::MAX));
        for consumer in group.consumers() {
            hasher.bytes(consumer.name()).number(consumer.pending().len() as u64);
            for id in consumer.pending().iter() {
                hasher.id(*id);
            }
        }
    }
}
