//! Makes a hash from stored fields, without searching a pack once for each of them.

use super::packed::{PackedHash, time_string};
use super::{Field, Hash, Repr};
use crate::types::pack::PackBuilder;
use crate::types::{Duplicate, PackLimit};

pub struct HashBuilder {
    limit: PackLimit,
    with_times: bool,
    pack: PackBuilder,
    /// Takes over from `pack` at the limit.
    large: Option<Hash>,
}

impl HashBuilder {
    /// `with_times` says that fields may have expiry times.
    pub fn new(limit: PackLimit, with_times: bool) -> Self {
        Self { limit, with_times, pack: PackBuilder::default(), large: None }
    }

    pub fn push(&mut self, field: Field<'_>) -> Result<(), Duplicate> {
        if let Some(hash) = &mut self.large {
            return Duplicate::unless(hash.insert(field, self.limit));
        }
        let stride = 2 + usize::from(self.with_times);
        let time = field.expires_at_ms.map(i64::to_le_bytes);
        self.pack.extend([field.name, field.value, time_string(&time)].into_iter().take(stride));
        if !self.limit.allows(self.pack.len() / stride, field.longest_part()) {
            let mut hash = packed(std::mem::take(&mut self.pack), self.with_times)?;
            hash.unpack();
            self.large = Some(hash);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Hash, Duplicate> {
        self.large.map_or_else(|| packed(self.pack, self.with_times), Ok)
    }
}

fn packed(builder: PackBuilder, with_times: bool) -> Result<Hash, Duplicate> {
    let pack = PackedHash(builder.finish(with_times));
    Duplicate::unless(!pack.0.has_duplicate_keys(pack.stride()))?;
    Ok(Hash(Repr::Packed(pack)))
}
