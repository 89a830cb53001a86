//! A set as a [`ValueType`].

use super::{Repr, Set};
use crate::sharing::block_size;
use crate::value::{
    CHEAP_TO_FREE_ELEMENTS, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType, exceeds_one_command,
};

impl ValueType for Set {
    fn type_name(&self) -> &'static str {
        "set"
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Integers(_) => "intset",
            Repr::Packed(_) => "listpack",
            Repr::Table(_) => "hashtable",
        }
    }

    fn element_count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        self.is_empty()
    }

    fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Integers(integers) => integers.memory_usage(),
            Repr::Packed(pack) => pack.memory_usage(),
            Repr::Table(table) => table.memory_usage(),
        }
    }

    fn is_slow_to_free(&self) -> bool {
        matches!(self.0, Repr::Table(_)) && self.len() > CHEAP_TO_FREE_ELEMENTS
    }

    fn copied_bytes(&self) -> usize {
        if let Repr::Table(_) = self.0 { 0 } else { block_size(self.memory_usage()) }
    }

    fn shared_bytes(&self) -> usize {
        if let Repr::Table(table) = &self.0 { table.shared_bytes() } else { 0 }
    }

    fn redundant_bytes(&self) -> usize {
        if let Repr::Table(large) = &self.0 { large.members.redundant_bytes() } else { 0 }
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        matches!(&self.0, Repr::Table(large) if large.has_clones() && large.members.can_have_patches())
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        if let Repr::Table(large) = &mut self.0
            && let Some(large) = large.get_mut()
        {
            large.members.compact(budget_bytes);
        }
    }

    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        match &mut self.0 {
            Repr::Integers(integers) => integers.relocate(judge),
            Repr::Packed(pack) => pack.relocate(judge),
            Repr::Table(table) => return table.unshared().map_or(0, |table| table.relocate(cursor, judge)),
        }
        0
    }

    #[inline]
    fn prefetch(&self, element: &[u8]) -> Option<u64> {
        match &self.0 {
            Repr::Integers(integers) => integers.prefetch(),
            Repr::Packed(pack) => pack.prefetch(),
            Repr::Table(large) => return Some(large.members().prefetch_key(element)),
        }
        None
    }

    #[inline]
    fn prefetch_element(&self, hash: u64) {
        if let Repr::Table(large) = &self.0 {
            large.members().prefetch_item(hash);
        }
    }

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        StoredForm::Set(self)
    }

    fn digest(&self, digest: &mut Digest) {
        for member in self.iter() {
            digest.add(&member);
        }
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        script.add_batched(&[b"SADD", key], self.iter().map(|member| [member]))
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        fingerprint.unordered(self.iter().map(|member| Fingerprint::default().bytes(&member).finish()));
    }
}
