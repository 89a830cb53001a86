//! Looking up a key that must have a certain type.

use keyfleet_store::types::{Hash, List, Set, SortedSet, Stream};
use keyfleet_store::{Blob, BlobRef, Entry, Object, OwnedValue, ValueType};

use super::Db;
use crate::{Error, Outcome};

/// A type that an [`Object`] can hold.
pub trait Collection: Sized + 'static {
    fn of(object: &Object) -> Option<&Self>;
    fn of_mut(object: &mut Object) -> Option<&mut Self>;
    fn into_object(self) -> Object;

    /// The value of an entry that may be missing, or WRONGTYPE.
    #[inline]
    fn in_entry(entry: Option<&Entry>) -> Outcome<Option<&Self>> {
        entry.map(|entry| entry.object().and_then(Self::of).ok_or(Error::WRONG_TYPE)).transpose()
    }
}

macro_rules! collections {
    ($($type:ident),*) => {$(
        impl Collection for $type {
            #[inline]
            fn of(object: &Object) -> Option<&Self> {
                if let Object::$type(value) = object { Some(value) } else { None }
            }

            #[inline]
            fn of_mut(object: &mut Object) -> Option<&mut Self> {
                if let Object::$type(value) = object { Some(value) } else { None }
            }

            fn into_object(self) -> Object {
                Object::$type(self)
            }
        }
    )*};
}

collections!(List, Hash, Set, SortedSet, Stream);

impl Db<'_> {
    #[inline]
    pub fn get_as<T: Collection>(&self, key: &[u8]) -> Outcome<Option<&T>> {
        T::in_entry(self.get(key))
    }

    #[inline]
    pub fn read_as<T: Collection>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        T::in_entry(self.read(key))
    }

    #[inline]
    pub fn write_as<T: Collection>(&mut self, key: &[u8]) -> Outcome<Option<&mut T>> {
        self.write(key).map(|entry| entry.object_mut().and_then(T::of_mut).ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The caller must not leave a new collection empty.
    #[inline]
    pub fn write_or_create<T: Collection + Default>(&mut self, key: &[u8]) -> Outcome<&mut T> {
        let entry = self.write_or_put(key, || T::default().into_object());
        entry.object_mut().and_then(T::of_mut).ok_or(Error::WRONG_TYPE)
    }

    #[inline]
    pub fn read_string(&mut self, key: &[u8]) -> Outcome<Option<BlobRef<'_>>> {
        self.read(key).map(|entry| entry.string().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// An entry that holds a string.
    #[inline]
    pub fn write_string(&mut self, key: &[u8]) -> Outcome<Option<&mut Entry>> {
        self.write(key)
            .map(|entry| if entry.string().is_some() { Ok(entry) } else { Err(Error::WRONG_TYPE) })
            .transpose()
    }

    /// Changes a string in place. A missing key starts as an empty string.
    #[inline]
    pub fn edit_string<R>(&mut self, key: &[u8], change: impl FnOnce(&mut Blob) -> R) -> Outcome<R> {
        if !self.exists(key) {
            self.put(key, OwnedValue::String(b""), None);
        }
        let text = self.write(key).and_then(Entry::text_mut).ok_or(Error::WRONG_TYPE)?;
        let result = change(text);
        let redundant_bytes = text.redundant_bytes();
        self.note_redundant_bytes(key, redundant_bytes);
        Ok(result)
    }

    /// Refuses to make a string longer than `proto-max-bulk-len`.
    pub fn check_string_len(&self, len: usize) -> Outcome {
        if len > self.config.proto_max_bulk_len && !self.caller.is_trusted {
            return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
        }
        Ok(())
    }
}
