//! A filter as a [`ValueType`].

use keyfleet_store::Object;
use keyfleet_store::sharing::block_size;
use keyfleet_store::value::{
    BYTES_PER_COMMAND, CHEAP_TO_FREE_BYTES, Digest, Fingerprint, Judge, ModuleValue, Script, Sent, StoredForm,
    ValueType, exceeds_one_command,
};

use super::record::TYPE_NAME;
use super::{Bloom, Layer, header};

impl From<Bloom> for Object {
    fn from(filter: Bloom) -> Self {
        Self::Module(ModuleValue::new(filter))
    }
}

impl ValueType for Bloom {
    fn type_name(&self) -> &'static str {
        TYPE_NAME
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

    /// The filter's size once every page of its layers has been written.
    fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.layers().iter().map(|layer| size_of::<Layer>() + layer.bytes.len()).sum::<usize>()
    }

    fn is_slow_to_free(&self) -> bool {
        self.memory_usage() > CHEAP_TO_FREE_BYTES
    }

    fn copied_bytes(&self) -> usize {
        block_size(size_of::<Self>()) + block_size(size_of_val(self.layers()))
    }

    fn shared_bytes(&self) -> usize {
        self.layers().iter().map(|layer| layer.bytes.shared_bytes()).sum()
    }

    fn redundant_bytes(&self) -> usize {
        self.layers().iter().map(|layer| layer.bytes.redundant_bytes()).sum()
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        false
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        for layer in self.layers_mut() {
            layer.bytes.compact(budget_bytes);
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
        StoredForm::Module(self)
    }

    fn digest(&self, digest: &mut Digest) {
        keyfleet_rdb::digest_payload(self, digest);
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        // Each piece goes with one more than the offset at which it ends, as BF.SCANDUMP gives it.
        script.add(&[b"BF.LOADCHUNK", key, b"1", &header::encode(self)])?;
        let mut iterator = 1;
        for piece in self.layers().iter().flat_map(|layer| layer.bytes().chunks(BYTES_PER_COMMAND)) {
            iterator += piece.len();
            script.add(&[b"BF.LOADCHUNK", key, iterator.to_string().as_bytes(), &piece])?;
        }
        Ok(())
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        for layer in self.layers() {
            fingerprint.number(layer.shape().capacity).number(layer.items()).blob(layer.bytes());
        }
    }
}
