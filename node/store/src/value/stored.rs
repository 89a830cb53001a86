//! The forms that a value can have in an RDB file. The `rdb` crate turns each into bytes.

use std::io;

use super::ValueType;
use crate::types::{Hash, List, Set, SortedSet, Stream};
use crate::{BlobRef, Value};

#[derive(Clone, Copy)]
pub enum StoredForm<'a> {
    String(BlobRef<'a>),
    List(&'a List),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Hash(&'a Hash),
    Stream(&'a Stream),
    /// For a type that the format does not know.
    Module(&'a dyn ModuleRecord),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn stored_form(self) -> StoredForm<'a> {
        match self {
            Self::String(string) => StoredForm::String(string),
            Self::Object(object) => object.stored_form(),
        }
    }
}

/// A value as a Redis module stores it: a type ID, and then fields of the type's own choice.
pub trait ModuleRecord {
    /// It holds the type's name and the version of its layout.
    fn type_id(&self) -> u64;

    fn write_fields(&self, fields: &mut dyn FieldWriter) -> io::Result<()>;
}

/// It writes through a buffer of a fixed size, however large the value is.
pub trait FieldWriter {
    fn unsigned(&mut self, number: u64) -> io::Result<()>;
    fn double(&mut self, number: f64) -> io::Result<()>;
    fn string(&mut self, string: BlobRef<'_>) -> io::Result<()>;
}
