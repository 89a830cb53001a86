//! Hashes: a pack while they are small, then a table. A field may have an expiry time.
//!
//! A hash does not know the time. It keeps a field until the caller removes it.

mod builder;
mod expiries;
mod packed;
mod table;
mod value;

use either::Either;

pub use self::builder::HashBuilder;
use self::packed::PackedHash;
use self::table::HashTable;
use super::PackLimit;
use crate::sharing::Tracked;

/// The latest time that Redis can store for a field.
pub const MAX_FIELD_EXPIRY_MS: i64 = (1 << 48) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expires_at_ms: Option<i64>,
}

impl<'a> Field<'a> {
    /// A field that never expires.
    pub fn new(name: &'a [u8], value: &'a [u8]) -> Self {
        Self { name, value, expires_at_ms: None }
    }

    fn longest_part(&self) -> usize {
        self.name.len().max(self.value.len())
    }
}

#[derive(Clone, Debug)]
pub struct Hash(Repr);

#[derive(Clone, Debug)]
enum Repr {
    Packed(PackedHash),
    Table(Tracked<HashTable>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Repr::Packed(PackedHash::default()))
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => pack.len(),
            Repr::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Repr::Packed(pack) => pack.get(name),
            Repr::Table(table) => table.get(name),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.0 {
            Repr::Packed(pack) => Either::Left(pack.iter()),
            Repr::Table(table) => Either::Right(table.iter()),
        }
    }

    /// One step of a scan, which starts and ends at cursor 0. A pack is visited in one step.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(Field<'a>)) -> u64 {
        if let Repr::Table(table) = &self.0 {
            return table.scan(cursor, visit);
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Field<'_>> {
        match &self.0 {
            Repr::Packed(pack) => pack.iter().nth(rng.usize(..pack.len().max(1))),
            Repr::Table(table) => table.random(rng),
        }
    }

    /// Sets a field's value and expiry time. Returns whether the field is new.
    pub fn insert(&mut self, field: Field<'_>, limit: PackLimit) -> bool {
        match &mut self.0 {
            Repr::Table(table) => table.edit(|table| table.insert(field)),
            Repr::Packed(pack) if field.longest_part() <= limit.value_bytes => {
                let is_new = pack.insert(field);
                if !limit.allows(pack.len(), 0) {
                    self.unpack();
                }
                is_new
            }
            Repr::Packed(_) => {
                self.unpack();
                self.insert(field, limit)
            }
        }
    }

    /// Returns false when there is no such field.
    pub fn set_expiry(&mut self, name: &[u8], expires_at_ms: Option<i64>) -> bool {
        match &mut self.0 {
            Repr::Packed(pack) => pack.set_expiry(name, expires_at_ms),
            Repr::Table(table) => table.edit(|table| table.set_expiry(name, expires_at_ms)),
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Repr::Packed(pack) => pack.remove(name),
            Repr::Table(table) => table.edit(|table| table.remove(name)),
        }
    }

    /// The earliest expiry time of any field.
    #[inline]
    pub fn next_expiry_ms(&self) -> Option<i64> {
        match &self.0 {
            Repr::Packed(pack) if !pack.has_time_column() => None,
            Repr::Packed(pack) => pack.iter().filter_map(|field| field.expires_at_ms).min(),
            Repr::Table(table) => table.by_expiry().next().map(|(at_ms, _)| at_ms),
        }
    }

    /// The names of the fields whose time is before `now_ms`.
    pub fn expired(&self, now_ms: i64) -> impl Iterator<Item = &[u8]> {
        match &self.0 {
            Repr::Packed(pack) => {
                Either::Left(pack.iter().filter_map(move |field| (field.expires_at_ms? < now_ms).then_some(field.name)))
            }
            Repr::Table(table) => {
                Either::Right(table.by_expiry().map_while(move |(at_ms, name)| (at_ms < now_ms).then_some(name)))
            }
        }
    }

    fn unpack(&mut self) {
        let mut table = HashTable::default();
        for field in self.iter() {
            table.insert(field);
        }
        self.0 = Repr::Table(Tracked::new(table));
    }
}
