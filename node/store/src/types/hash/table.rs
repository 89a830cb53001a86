//! A large hash: a table with one allocation for each field.
//!
//! ```text
//! | varint: name length * 2 + has a time | name | time: i64, if any | value |
//! ```

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::Field;
use super::packed::time_string;
use crate::ThinBytes;
use crate::relocation::Judge;
use crate::table::{Keyed, Shared, Table};
use crate::types::{shared_size, table_memory_usage, varint};

#[derive(Clone, Debug)]
pub struct StoredField(ThinBytes);

impl StoredField {
    fn new(field: Field<'_>) -> Self {
        let time = field.expires_at_ms.map(i64::to_le_bytes);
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
}

#[derive(Clone, Debug, Default)]
pub struct HashTable {
    pub(super) fields: Table<StoredField, Shared>,
    /// The time and name of each field that has a time.
    expiries: BTreeSet<(i64, Box<[u8]>)>,
}

impl HashTable {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub(crate) fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        self.fields.relocate(cursor, judge, |field, judge| field.0.relocate(judge))
    }

    pub fn memory_usage(&self) -> usize {
        const BYTES_PER_EXPIRY: usize = 64;
        shared_size::<Self>()
            + table_memory_usage(&self.fields, |field| field.0.allocated_bytes())
            + self.expiries.len() * BYTES_PER_EXPIRY
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.fields.get(name).map(StoredField::field)
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields.iter().map(StoredField::field)
    }

    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        self.fields.scan(cursor, |stored| visit(stored.field()))
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        self.fields.random(rng).map(StoredField::field)
    }

    pub fn by_expiry(&self) -> impl Iterator<Item = (i64, &[u8])> {
        self.expiries.iter().map(|(at_ms, name)| (*at_ms, &**name))
    }

    pub fn insert(&mut self, field: Field<'_>) -> bool {
        self.store(StoredField::new(field), field.name)
    }

    pub fn set_expiry(&mut self, name: &[u8], expires_at_ms: Option<i64>) -> bool {
        let Some(field) = self.get(name) else { return false };
        self.store(StoredField::new(Field { expires_at_ms, ..field }), name);
        true
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(old) = self.fields.remove(name) else { return false };
        self.reindex(name, old.field().expires_at_ms, None);
        true
    }

    fn store(&mut self, stored: StoredField, name: &[u8]) -> bool {
        let new_time = stored.field().expires_at_ms;
        let old = self.fields.insert(stored);
        self.reindex(name, old.as_ref().and_then(|old| old.field().expires_at_ms), new_time);
        old.is_none()
    }

    fn reindex(&mut self, name: &[u8], old_ms: Option<i64>, new_ms: Option<i64>) {
        if old_ms == new_ms {
            return;
        }
        if let Some(at_ms) = old_ms {
            self.expiries.remove(&(at_ms, name.into()));
        }
        if let Some(at_ms) = new_ms {
            self.expiries.insert((at_ms, name.into()));
        }
    }
}
