//! A list as a [`ValueType`].

use std::sync::Arc;

use super::{Chain, List, Repr};
use crate::sharing::{arc_size, block_size, is_shared};
use crate::value::{
    CHEAP_TO_FREE_ELEMENTS, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType, exceeds_one_command,
};

impl ValueType for List {
    fn type_name(&self) -> &'static str {
        "list"
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Repr::Packed(_) => "listpack",
            Repr::Chain(_) => "quicklist",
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
            Repr::Packed(segment) => segment.memory_usage(),
            Repr::Chain(chain) => arc_size::<Chain>() + chain.memory_usage(),
        }
    }

    fn is_slow_to_free(&self) -> bool {
        matches!(self.0, Repr::Chain(_)) && self.len() > CHEAP_TO_FREE_ELEMENTS
    }

    fn copied_bytes(&self) -> usize {
        if let Repr::Packed(segment) = &self.0 { block_size(segment.memory_usage()) } else { 0 }
    }

    fn shared_bytes(&self) -> usize {
        match &self.0 {
            Repr::Packed(_) => 0,
            Repr::Chain(chain) if is_shared(chain) => self.memory_usage(),
            Repr::Chain(chain) => chain.shared_bytes(),
        }
    }

    fn redundant_bytes(&self) -> usize {
        if let Repr::Chain(chain) = &self.0 { chain.redundant_bytes() } else { 0 }
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        false
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        if let Repr::Chain(chain) = &mut self.0
            && let Some(chain) = Arc::get_mut(chain)
        {
            chain.compact(budget_bytes);
        }
    }

    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        match &mut self.0 {
            Repr::Packed(segment) => segment.relocate(judge),
            Repr::Chain(chain) => return Arc::get_mut(chain).map_or(0, |chain| chain.relocate(cursor, judge)),
        }
        0
    }

    #[inline]
    fn prefetch(&self, _element: &[u8]) -> Option<u64> {
        if let Repr::Packed(segment) = &self.0 {
            segment.prefetch();
        }
        None
    }

    #[inline]
    fn prefetch_element(&self, _element_hash: u64) {}

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        StoredForm::List(self)
    }

    fn digest(&self, digest: &mut Digest) {
        for element in self.iter() {
            digest.append(element);
        }
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        script.add_batched(&[b"RPUSH", key], self.iter().map(|element| [element]))
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        for element in self.iter() {
            fingerprint.bytes(element);
        }
    }
}
