//! A large hash: a table with one allocation for each field.
//!
//! ```text
//! | varint: name length * 2 + has a time | name | time: i64, if any | value |
//! ```
//!
//! A very large field has its time in a map beside the table instead, so that a change of its
//! time does not copy its value.

use smallvec::SmallVec;

use super::Field;
use super::expiries::Expiries;
use super::packed::time_string;
use crate::ThinBytes;
use crate::relocation::Judge;
use crate::shared_bytes::SharedBytes;
use crate::sharing::Measured;
use crate::table::{Keyed, Shared, Table};
use crate::types::ordered::OrderedMap;
use crate::types::varint;

/// The largest field, name and value together, that is stored with its time.
const MAX_TIMED_FIELD_BYTES: usize = 64 << 10;

#[inline]
fn has_time_apart(field: Field<'_>) -> bool {
    field.name.len() + field.value.len() > MAX_TIMED_FIELD_BYTES
}

#[derive(Clone, Debug)]
pub struct StoredField(ThinBytes);

impl StoredField {
    fn new(field: Field<'_>) -> Self {
        let time = field.expires_at_ms.filter(|_| !has_time_apart(field)).map(i64::to_le_bytes);
        let header = 2 * field.name.len() as u64 + u64::from(time.is_some());
        let header: SmallVec<[u8; 10]> = varint::bytes(header).collect();
        Self(ThinBytes::concat(&[&header, field.name, time_string(&time), field.value]))
    }

    #[inline]
    fn field(&self) -> Field<'_> {
        let mut rest = &*self.0;
        let header = varint::take(&mut rest) as usize;
        let (name, rest) = rest.split_at(header / 2);
        let (time, value) = rest.split_at(8 * (header % 2));
        Field { name, value, expires_at_ms: time.try_into().ok().map(i64::from_le_bytes) }
    }
}

impl Keyed for StoredField {
    #[inline]
    fn key(&self) -> &[u8] {
        self.field().name
    }

    fn prefetch(&self) {
        self.0.prefetch();
    }

    fn copied_bytes(&self) -> usize {
        self.0.copied_bytes()
    }

    fn heap_bytes(&self) -> usize {
        self.0.memory_usage()
    }
}

#[derive(Clone, Debug, Default)]
pub struct HashTable {
    pub(super) fields: Table<StoredField, Shared>,
    /// The memory of the fields, and of the names in `times_apart`.
    string_bytes: usize,
    times_apart: OrderedMap<SharedBytes, i64>,
    expiries: Expiries,
}

impl Measured for HashTable {
    fn memory_usage(&self) -> usize {
        let times = self.times_apart.estimated_node_bytes() + self.expiries.memory_usage();
        self.fields.memory_usage() + self.string_bytes + times
    }

    fn copied_bytes(&self) -> usize {
        self.fields.copied_bytes()
    }
}

impl HashTable {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub(crate) fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        self.fields.relocate(cursor, judge, |field, judge| field.0.relocate(judge))
    }

    #[inline]
    fn read<'a>(&self, stored: &'a StoredField) -> Field<'a> {
        let mut field = stored.field();
        if has_time_apart(field) {
            field.expires_at_ms = self.times_apart.get(field.name).copied();
        }
        field
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.fields.get(name).map(|stored| self.read(stored))
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields.iter().map(|stored| self.read(stored))
    }

    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        self.fields.scan(cursor, |stored| visit(self.read(stored)))
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        self.fields.random(rng).map(|stored| self.read(stored))
    }

    pub fn by_expiry(&self) -> impl Iterator<Item = (i64, &[u8])> {
        self.expiries.iter()
    }

    pub fn insert(&mut self, field: Field<'_>) -> bool {
        let old = self.store(StoredField::new(field));
        let is_new = old.is_none();
        let old_ms = old.and_then(|old| self.release(old));
        if has_time_apart(field) {
            self.set_time_apart(field.name, field.expires_at_ms);
        }
        self.expiries.change(field.name, old_ms, field.expires_at_ms);
        is_new
    }

    pub fn set_expiry(&mut self, name: &[u8], expires_at_ms: Option<i64>) -> bool {
        let Some(field) = self.get(name) else { return false };
        let old_ms = field.expires_at_ms;
        if has_time_apart(field) {
            self.set_time_apart(name, expires_at_ms);
        } else if let Some(old) = self.store(StoredField::new(Field { expires_at_ms, ..field })) {
            self.release(old);
        }
        self.expiries.change(name, old_ms, expires_at_ms);
        true
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(old) = self.fields.remove(name) else { return false };
        let old_ms = self.release(old);
        self.expiries.change(name, old_ms, None);
        true
    }

    /// Returns the field that had the same name.
    fn store(&mut self, stored: StoredField) -> Option<StoredField> {
        self.string_bytes += stored.0.memory_usage();
        self.fields.insert(stored)
    }

    /// Drops a field that has left the table, and returns the time that it had.
    fn release(&mut self, old: StoredField) -> Option<i64> {
        let field = self.read(&old);
        let expires_at_ms = field.expires_at_ms;
        if has_time_apart(field) {
            self.set_time_apart(field.name, None);
        }
        self.string_bytes -= old.0.release();
        expires_at_ms
    }

    fn set_time_apart(&mut self, name: &[u8], expires_at_ms: Option<i64>) {
        if let Some((name, _)) = self.times_apart.remove_entry(name) {
            self.string_bytes -= name.release();
        }
        if let Some(at_ms) = expires_at_ms {
            let name = SharedBytes::new(name);
            self.string_bytes += name.memory_usage();
            self.times_apart.insert(name, at_ms);
        }
    }
}
