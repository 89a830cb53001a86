//! A small hash: a pack of names and values.
//!
//! Once a field has had an expiry time the pack is marked, and every value is followed by a third
//! string: eight bytes of time, or none.

use super::Field;
use crate::types::pack::{Pack, PackBuilder, Strings};

#[derive(Clone, Debug, Default)]
pub struct PackedHash(pub(super) Pack);

impl PackedHash {
    pub fn has_time_column(&self) -> bool {
        self.0.is_marked()
    }

    pub fn stride(&self) -> usize {
        2 + usize::from(self.has_time_column())
    }

    pub fn len(&self) -> usize {
        if self.has_time_column() { self.0.len() / 3 } else { self.0.len() / 2 }
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    #[inline]
    fn read<'a>(&self, strings: &mut Strings<'a>) -> Option<Field<'a>> {
        let (name, value) = (strings.next()?, strings.next()?);
        let time = if self.has_time_column() { strings.next()? } else { &[] };
        Some(Field { name, value, expires_at_ms: time.try_into().ok().map(i64::from_le_bytes) })
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let mut strings = self.0.iter();
        std::iter::from_fn(move || self.read(&mut strings))
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.read(&mut self.0.find(name, self.stride())?)
    }

    pub fn insert(&mut self, field: Field<'_>) -> bool {
        if field.expires_at_ms.is_some() {
            self.add_time_column();
        }
        let (stride, time) = (self.stride(), field.expires_at_ms.map(i64::to_le_bytes));
        let record = &[field.name, field.value, time_string(&time)][..stride];
        let old = self.0.find(field.name, stride).map(|record| record.span(stride));
        let is_new = old.is_none();
        match old {
            Some(span) => self.0.splice(span, stride, record),
            None => self.0.append(record),
        }
        is_new
    }

    pub fn set_expiry(&mut self, name: &[u8], expires_at_ms: Option<i64>) -> bool {
        let Some(value) = self.get(name).map(|field| field.value.to_vec()) else { return false };
        self.insert(Field { name, value: &value, expires_at_ms });
        true
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(name, self.stride())
    }

    fn add_time_column(&mut self) {
        if !self.has_time_column() {
            let mut builder = PackBuilder::default();
            for field in self.iter() {
                builder.extend([field.name, field.value, &[]]);
            }
            self.0 = builder.finish(true);
        }
    }
}

pub fn time_string(time: &Option<[u8; 8]>) -> &[u8] {
    time.as_ref().map_or(&[], |bytes| bytes)
}
