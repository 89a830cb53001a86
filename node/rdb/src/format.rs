//! The numbers and versions of the format.

use crc_fast::{CrcAlgorithm, Digest};
use keyfleet_store::Value;
use keyfleet_store::value::StoredForm;

/// A version that [`crate::Writer`] can make.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 7.0 and later, and Valkey, read it.
    V10 = 10,
    /// Adds the time at which a stream's consumer was last active. Redis 7.2 and Valkey read it.
    V11 = 11,
    /// Adds the expiry times of hash fields. Redis 7.4 and later read it.
    V12 = 12,
}

impl Version {
    /// The oldest version in which the value can be written.
    pub fn needed_for(value: Value<'_>) -> Self {
        match value.stored_form() {
            StoredForm::Hash(hash) if hash.next_expiry_ms().is_some() => Self::V12,
            StoredForm::String(_)
            | StoredForm::List(_)
            | StoredForm::Set(_)
            | StoredForm::SortedSet(_)
            | StoredForm::Hash(_)
            | StoredForm::Stream(_)
            | StoredForm::Module(_) => Self::V10,
        }
    }

    /// The oldest version that also keeps what only XINFO shows: in version 10 a consumer's
    /// active time becomes the time at which it was last seen.
    pub fn exact_for(value: Value<'_>) -> Self {
        let StoredForm::Stream(stream) = value.stored_form() else { return Self::needed_for(value) };
        let mut consumers = stream.groups().values().flat_map(|group| group.consumers());
        if consumers.all(|consumer| consumer.active_at_ms == Some(consumer.seen_at_ms)) { Self::V10 } else { Self::V11 }
    }
}

/// The family and version of data being read. The families use some numbers for different things.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Redis(u16),
    Valkey(u16),
}

impl Dialect {
    pub(crate) fn of_version(version: u16) -> Option<Self> {
        match version {
            1..=13 => Some(Self::Redis(version)),
            80 => Some(Self::Valkey(version)),
            _ => None,
        }
    }

    pub fn version(self) -> u16 {
        let (Self::Redis(version) | Self::Valkey(version)) = self;
        version
    }
}

/// What the eviction policy knew of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

pub(crate) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

pub(crate) mod opcode {
    /// A module's data on the next key in Redis, and a slot import in Valkey.
    pub const KEY_METADATA_OR_SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZE_HINT: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

pub(crate) mod value_type {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const MODULE_PRERELEASE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// Laid out one way in the release candidates of Redis 7.4, and another in Valkey 9.
    pub const HASH_ABSOLUTE_TIMES: u8 = 22;
    pub const HASH_LISTPACK_TIMES_PRERELEASE: u8 = 23;
    pub const HASH_TIMES: u8 = 24;
    pub const HASH_LISTPACK_TIMES: u8 = 25;
    pub const STREAM_4: u8 = 26;
}

/// The first byte of a length or a string. Below `MEDIUM` it is the length itself.
pub(crate) mod prefix {
    pub const MEDIUM: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// The tag before each field that a module stores.
pub(crate) mod module_tag {
    pub const END: u64 = 0;
    pub const SIGNED: u64 = 1;
    pub const UNSIGNED: u64 = 2;
    pub const FLOAT: u64 = 3;
    pub const DOUBLE: u64 = 4;
    pub const STRING: u64 = 5;
}

/// The flags of an entry in a stream's listpack.
pub(crate) mod stream_flag {
    pub const DELETED: i64 = 1;
    pub const SHARES_NAMES: i64 = 2;
}
