//! Any value that does not fit beside its key.

use std::sync::Arc;

use crate::types::{Blob, Hash, List, Set, SortedSet, Stream};
use crate::value::{Digest, Fingerprint, Judge, ModuleValue, Script, Sent, StoredForm, ValueType};

#[derive(Clone, Debug)]
pub enum Object {
    /// A long string, or one that was changed in place.
    Text(Blob),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Stream),
    Module(ModuleValue),
}

// An object lies inside its keyspace entry, so every key of these types pays for this size.
const _: () = assert!(size_of::<Object>() <= 24);

impl Object {
    /// A string that adopts the buffer without copying it.
    pub fn text_from(buffer: Arc<Vec<u8>>) -> Self {
        Self::Text(buffer.into())
    }
}

/// Calls a method of the value inside an object.
macro_rules! dispatch {
    ($object:ident.$method:ident($($argument:expr),*)) => {
        match $object {
            Object::Text(text) => text.$method($($argument),*),
            Object::List(list) => list.$method($($argument),*),
            Object::Hash(hash) => hash.$method($($argument),*),
            Object::Set(set) => set.$method($($argument),*),
            Object::SortedSet(set) => set.$method($($argument),*),
            Object::Stream(stream) => stream.$method($($argument),*),
            Object::Module(value) => value.$method($($argument),*),
        }
    };
}

impl ValueType for Object {
    fn type_name(&self) -> &'static str {
        dispatch!(self.type_name())
    }

    fn encoding(&self) -> &'static str {
        dispatch!(self.encoding())
    }

    fn element_count(&self) -> usize {
        dispatch!(self.element_count())
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        dispatch!(self.is_empty_collection())
    }

    fn memory_usage(&self) -> usize {
        dispatch!(self.memory_usage())
    }

    #[inline]
    fn is_slow_to_free(&self) -> bool {
        dispatch!(self.is_slow_to_free())
    }

    fn copied_bytes(&self) -> usize {
        dispatch!(self.copied_bytes())
    }

    fn shared_bytes(&self) -> usize {
        dispatch!(self.shared_bytes())
    }

    fn redundant_bytes(&self) -> usize {
        dispatch!(self.redundant_bytes())
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        dispatch!(self.has_shared_table())
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        dispatch!(self.compact(budget_bytes))
    }

    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        dispatch!(self.relocate(cursor, judge))
    }

    #[inline]
    fn prefetch(&self, element: &[u8]) -> Option<u64> {
        dispatch!(self.prefetch(element))
    }

    #[inline]
    fn prefetch_element(&self, element_hash: u64) {
        dispatch!(self.prefetch_element(element_hash))
    }

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        dispatch!(self.stored_form())
    }

    fn digest(&self, digest: &mut Digest) {
        dispatch!(self.digest(digest))
    }

    fn moves_in_pieces(&self) -> bool {
        dispatch!(self.moves_in_pieces())
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        dispatch!(self.rebuild(key, script))
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        dispatch!(self.fingerprint(fingerprint))
    }
}
