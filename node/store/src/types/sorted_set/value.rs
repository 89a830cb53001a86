//! A sorted set as a [`ValueType`].

use std::borrow::Cow;

use keyfleet_resp::DoubleText;

use super::{Repr, SortedSet};
use crate::sharing::block_size;
use crate::value::{
    CHEAP_TO_FREE_ELEMENTS, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType, exceeds_one_command,
};

impl ValueType for SortedSet {
    fn type_name(&self) -> &'static str {
        "zset"
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Packed(_) => "listpack",
            Repr::Indexed(_) => "skiplist",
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
            Repr::Packed(pack) => pack.memory_usage(),
            Repr::Indexed(indexed) => indexed.memory_usage(),
        }
    }

    fn is_slow_to_free(&self) -> bool {
        matches!(self.0, Repr::Indexed(_)) && self.len() > CHEAP_TO_FREE_ELEMENTS
    }

    fn copied_bytes(&self) -> usize {
        if let Repr::Indexed(_) = self.0 { 0 } else { block_size(self.memory_usage()) }
    }

    fn shared_bytes(&self) -> usize {
        if let Repr::Indexed(indexed) = &self.0 { indexed.shared_bytes() } else { 0 }
    }

    fn redundant_bytes(&self) -> usize {
        if let Repr::Indexed(large) = &self.0 { large.table.redundant_bytes() } else { 0 }
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        matches!(&self.0, Repr::Indexed(large) if large.has_clones() && large.table.can_have_patches())
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        if let Repr::Indexed(large) = &mut self.0
            && let Some(large) = large.get_mut()
        {
            large.table.compact(budget_bytes);
        }
    }

    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        match &mut self.0 {
            Repr::Packed(pack) => pack.0.relocate(judge),
            Repr::Indexed(indexed) => {
                return indexed.unshared().map_or(0, |indexed| indexed.relocate(cursor, judge));
            }
        }
        0
    }

    #[inline]
    fn prefetch(&self, element: &[u8]) -> Option<u64> {
        match &self.0 {
            Repr::Packed(pack) => pack.0.prefetch(),
            Repr::Indexed(large) => return Some(large.table.prefetch_key(element)),
        }
        None
    }

    #[inline]
    fn prefetch_element(&self, hash: u64) {
        if let Repr::Indexed(large) = &self.0 {
            large.table.prefetch_item(hash);
        }
    }

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        StoredForm::SortedSet(self)
    }

    fn digest(&self, digest: &mut Digest) {
        for item in self.iter() {
            digest.add_digest(Digest::of_parts(&[item.member, &DoubleText::from(item.score)]));
        }
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        let score = |score: f64| Cow::Owned(format!("{score:?}").into_bytes());
        let pairs = self.iter().map(|item| [score(item.score), Cow::Borrowed(item.member)]);
        script.add_batched(&[b"ZADD", key], pairs)
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        for item in self.iter() {
            // Adding zero makes -0 into 0, which a packed set does not tell apart.
            fingerprint.bytes(item.member).number((item.score + 0.0).to_bits());
        }
    }
}
