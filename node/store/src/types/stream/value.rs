//! A stream as a [`ValueType`].

use super::{Group, Groups, Log, Stream, StreamId, rebuild};
use crate::sharing::{Footprint, arc_size, is_shared};
use crate::value::{
    CHEAP_TO_FREE_BYTES, CHEAP_TO_FREE_ELEMENTS, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType,
    exceeds_one_command,
};

impl ValueType for Stream {
    fn type_name(&self) -> &'static str {
        "stream"
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn element_count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        false
    }

    fn memory_usage(&self) -> usize {
        let groups: usize = self.groups.values().map(Group::memory_usage).sum();
        let fixed = arc_size::<Log>() + arc_size::<Groups>();
        fixed + self.log.memory_usage() + self.groups.estimated_node_bytes() + groups
    }

    fn is_slow_to_free(&self) -> bool {
        // Its groups are many allocations too, though they are no entries.
        self.len() > CHEAP_TO_FREE_ELEMENTS || self.memory_usage() > CHEAP_TO_FREE_BYTES
    }

    fn copied_bytes(&self) -> usize {
        0
    }

    fn shared_bytes(&self) -> usize {
        let log = match is_shared(&self.log) {
            true => arc_size::<Log>() + self.log.memory_usage(),
            false => self.log.shared_bytes(),
        };
        let groups = match is_shared(&self.groups) {
            true => arc_size::<Groups>() + self.groups.total_bytes(),
            false => self.groups.shared_bytes(),
        };
        log + groups
    }

    fn redundant_bytes(&self) -> usize {
        0
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        false
    }

    fn compact(&mut self, _budget_bytes: &mut usize) {}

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
        StoredForm::Stream(self)
    }

    fn digest(&self, digest: &mut Digest) {
        for entry in self.log().range(StreamId::MIN, StreamId::MAX) {
            digest.append(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
            for (name, value) in entry.fields() {
                digest.append(name);
                digest.append(value);
            }
        }
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self) && rebuild::can_rebuild(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        rebuild::rebuild(script, key, self)
    }

    /// It leaves out what no effect carries: when consumers were last seen, and when and how often a pending
    /// entry was delivered.
    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        let log = self.log();
        take_id(fingerprint, log.last_id);
        take_id(fingerprint, log.max_deleted_id);
        fingerprint.number(log.entries_added);
        for entry in log.range(StreamId::MIN, StreamId::MAX) {
            take_id(fingerprint, entry.id);
            fingerprint.number(entry.fields().len() as u64);
            for (name, value) in entry.fields() {
                fingerprint.bytes(name).bytes(value);
            }
        }
        for (name, group) in self.groups().iter() {
            fingerprint.bytes(name);
            take_id(fingerprint, group.last_delivered_id);
            fingerprint.number(group.entries_read.unwrap_or(u64::MAX));
            for consumer in group.consumers() {
                fingerprint.bytes(consumer.name()).number(consumer.pending().len() as u64);
                for id in consumer.pending().iter() {
                    take_id(fingerprint, *id);
                }
            }
        }
    }
}

fn take_id(fingerprint: &mut Fingerprint, id: StreamId) {
    fingerprint.number(id.ms).number(id.seq);
}
