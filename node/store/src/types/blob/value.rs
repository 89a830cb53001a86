//! A long string as a [`ValueType`].

use std::sync::Arc;

use super::{Blob, Pages, Repr, buffer_size};
use crate::sharing::{arc_size, is_shared};
use crate::value::{CHEAP_TO_FREE_BYTES, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType};

impl ValueType for Blob {
    fn type_name(&self) -> &'static str {
        "string"
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn element_count(&self) -> usize {
        1
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        false
    }

    fn memory_usage(&self) -> usize {
        match &self.0 {
            Repr::Flat(buffer) => buffer_size(buffer),
            Repr::Paged(pages) => arc_size::<Pages>() + pages.memory_usage(),
        }
    }

    fn is_slow_to_free(&self) -> bool {
        self.len() > CHEAP_TO_FREE_BYTES
    }

    fn copied_bytes(&self) -> usize {
        0
    }

    fn shared_bytes(&self) -> usize {
        match &self.0 {
            Repr::Flat(buffer) if is_shared(buffer) => buffer_size(buffer),
            Repr::Flat(_) => 0,
            Repr::Paged(pages) if is_shared(pages) => {
                let buffers: usize = pages.buffers().map(buffer_size).sum();
                arc_size::<Pages>() + pages.index_bytes() + pages.patch_bytes() + buffers
            }
            Repr::Paged(pages) => pages.shared_bytes(),
        }
    }

    fn redundant_bytes(&self) -> usize {
        match &self.0 {
            Repr::Flat(_) => 0,
            Repr::Paged(pages) => pages.redundant_bytes(),
        }
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        false
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        let Repr::Paged(shared) = &mut self.0 else { return };
        let Some(pages) = Arc::get_mut(shared) else { return };
        pages.compact(budget_bytes);
        if let Some(whole) = pages.whole_head() {
            self.0 = Repr::Flat(whole.clone());
        }
    }

    fn relocate(&mut self, _cursor: u64, _judge: Judge<'_>) -> u64 {
        0
    }

    #[inline]
    fn prefetch(&self, _element: &[u8]) -> Option<u64> {
        None
    }

    #[inline]
    fn prefetch_element(&self, _element_hash: u64) {}

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        StoredForm::String(self.view())
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append_string(self.view());
    }

    fn moves_in_pieces(&self) -> bool {
        true
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        script.add_string(key, self.view())
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        fingerprint.blob(self.view());
    }
}
