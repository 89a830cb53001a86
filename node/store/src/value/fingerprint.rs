//! A 64-bit hash of a key with its value and times, which is equal on both ends of a slot move if it arrived.

use xxhash_rust::xxh64::Xxh64;

use super::ValueType;
use crate::{BlobRef, Entry, Value};

#[derive(Default)]
pub struct Fingerprint(Xxh64);

impl Fingerprint {
    pub fn of(entry: &Entry) -> u64 {
        let mut fingerprint = Self::default();
        fingerprint.bytes(entry.key()).time(entry.expires_at_ms()).bytes(entry.type_name().as_bytes());
        match entry.value() {
            Value::String(string) => _ = fingerprint.blob(string),
            Value::Object(object) => object.fingerprint(&mut fingerprint),
        }
        fingerprint.finish()
    }

    pub fn number(&mut self, number: u64) -> &mut Self {
        self.0.update(&number.to_le_bytes());
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64);
        self.0.update(bytes);
        self
    }

    pub fn blob(&mut self, blob: BlobRef<'_>) -> &mut Self {
        self.number(blob.len() as u64);
        for slice in blob.slices() {
            self.0.update(slice);
        }
        self
    }

    pub fn time(&mut self, at_ms: Option<i64>) -> &mut Self {
        self.number(at_ms.unwrap_or(i64::MIN).cast_unsigned())
    }

    /// Takes in the fingerprints of parts whose order does not matter.
    pub fn unordered(&mut self, parts: impl Iterator<Item = u64>) -> &mut Self {
        self.number(parts.fold(0, u64::wrapping_add))
    }

    pub fn finish(&self) -> u64 {
        self.0.digest()
    }
}
