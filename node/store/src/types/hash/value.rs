//! A hash as a [`ValueType`].

use std::collections::BTreeMap;

use super::{Hash, Repr};
use crate::sharing::block_size;
use crate::value::{
    CHEAP_TO_FREE_ELEMENTS, Digest, Fingerprint, Judge, Script, Sent, StoredForm, ValueType, batches,
    exceeds_one_command,
};

impl ValueType for Hash {
    fn type_name(&self) -> &'static str {
        "hash"
    }

    fn encoding(&self) -> &'static str {
        match &self.0 {
            Repr::Packed(pack) if pack.has_time_column() => "listpackex",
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
        if let Repr::Table(large) = &self.0 { large.fields.redundant_bytes() } else { 0 }
    }

    #[inline]
    fn has_shared_table(&self) -> bool {
        matches!(&self.0, Repr::Table(large) if large.has_clones() && large.fields.can_have_patches())
    }

    fn compact(&mut self, budget_bytes: &mut usize) {
        if let Repr::Table(large) = &mut self.0
            && let Some(large) = large.get_mut()
        {
            large.fields.compact(budget_bytes);
        }
    }

    fn relocate(&mut self, cursor: u64, judge: Judge<'_>) -> u64 {
        match &mut self.0 {
            Repr::Packed(pack) => pack.0.relocate(judge),
            Repr::Table(table) => return table.unshared().map_or(0, |table| table.relocate(cursor, judge)),
        }
        0
    }

    #[inline]
    fn prefetch(&self, element: &[u8]) -> Option<u64> {
        match &self.0 {
            Repr::Packed(pack) => pack.0.prefetch(),
            Repr::Table(large) => return Some(large.fields.prefetch_key(element)),
        }
        None
    }

    #[inline]
    fn prefetch_element(&self, hash: u64) {
        if let Repr::Table(large) = &self.0 {
            large.fields.prefetch_item(hash);
        }
    }

    #[inline]
    fn stored_form(&self) -> StoredForm<'_> {
        StoredForm::Hash(self)
    }

    fn digest(&self, digest: &mut Digest) {
        for field in self.iter() {
            let mut own = Digest::of_parts(&[field.name, field.value]);
            if field.expires_at_ms.is_some() {
                own.add(b"!!hexpire!!");
            }
            digest.add_digest(own);
        }
    }

    fn moves_in_pieces(&self) -> bool {
        exceeds_one_command(self)
    }

    fn rebuild(&self, key: &[u8], script: &mut Script<'_>) -> Sent {
        for fields in batches(self.iter(), |field| field.name.len() + field.value.len()) {
            script.add_batched(&[b"HSET", key], fields.iter().map(|field| [field.name, field.value]))?;
            let mut names_by_time: BTreeMap<i64, Vec<&[u8]>> = BTreeMap::new();
            for field in &fields {
                if let Some(at_ms) = field.expires_at_ms {
                    names_by_time.entry(at_ms).or_default().push(field.name);
                }
            }
            for (at_ms, names) in names_by_time {
                let time = at_ms.to_string();
                let count = names.len().to_string();
                script
                    .add(&[&[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", count.as_bytes()], &names[..]].concat())?;
            }
        }
        Ok(())
    }

    fn fingerprint(&self, fingerprint: &mut Fingerprint) {
        let fields = self.iter().map(|field| {
            Fingerprint::default().bytes(field.name).bytes(field.value).time(field.expires_at_ms).finish()
        });
        fingerprint.unordered(fields);
    }
}
