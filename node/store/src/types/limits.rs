//! The sizes at which a packed value becomes a large one.

/// Every type's limits, with Redis's defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// `list-max-listpack-size`
    pub list: ListLimit,
    /// `hash-max-listpack-entries` and `hash-max-listpack-value`
    pub hash: PackLimit,
    /// `set-max-listpack-entries` and `set-max-listpack-value`
    pub set: PackLimit,
    /// `set-max-intset-entries`
    pub integer_set_entries: usize,
    /// `zset-max-listpack-entries` and `zset-max-listpack-value`
    pub sorted_set: PackLimit,
    /// `stream-node-max-entries` and `stream-node-max-bytes`
    pub stream: BlockLimit,
}

impl Default for Limits {
    fn default() -> Self {
        let packed = |entries| PackLimit { entries, value_bytes: 64 };
        Self {
            list: ListLimit(-2),
            hash: packed(512),
            set: packed(128),
            integer_set_entries: 512,
            sorted_set: packed(128),
            stream: BlockLimit { entries: 100, bytes: 4096 },
        }
    }
}

/// No configuration makes a pack hold more entries than this, so that its count fits its header.
pub(super) const MAX_PACKED_ENTRIES: usize = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackLimit {
    pub entries: usize,
    pub value_bytes: usize,
}

impl PackLimit {
    pub fn allows(self, entries: usize, longest_value: usize) -> bool {
        entries <= self.entries.min(MAX_PACKED_ENTRIES) && longest_value <= self.value_bytes
    }
}

/// A positive value counts elements. -1 to -5 stand for 4, 8, 16, 32 and 64 KB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListLimit(pub i64);

impl ListLimit {
    /// Bounds a segment whose limit is a count of elements.
    const COUNTED_BYTES: usize = 8192;

    pub(super) fn allows(self, elements: usize, bytes: usize) -> bool {
        match usize::try_from(self.0) {
            Ok(count) => elements <= count.max(1) && bytes <= Self::COUNTED_BYTES,
            Err(_) => bytes <= 2048 << self.0.unsigned_abs().min(5),
        }
    }

    /// A list is packed again only at half the limit, so that it does not flap at the boundary.
    pub(super) fn allows_repacking(self, elements: usize, bytes: usize) -> bool {
        if self.0 < 0 { self.allows(elements, bytes * 2) } else { self.allows(elements * 2, bytes) }
    }
}

/// The size of a stream's blocks. Zero means no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockLimit {
    pub entries: usize,
    pub bytes: usize,
}

impl BlockLimit {
    /// Bounds a block whatever is configured, since finding an entry scans its block and a write
    /// during a snapshot copies it. Only a block of one entry is larger.
    pub const MAX_BYTES: usize = 1 << 20;

    pub(super) fn allows(self, entries: usize, bytes: usize) -> bool {
        let max_bytes = if self.bytes == 0 { usize::MAX } else { self.bytes };
        (self.entries == 0 || entries <= self.entries) && bytes < max_bytes.min(Self::MAX_BYTES)
    }
}
