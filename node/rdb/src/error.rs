//! Why an RDB file or a DUMP payload is refused.

use std::io;

use keyfleet_store::types::Duplicate;

#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}{}: {cause}", describe_key(.key))]
pub struct ReadError {
    /// How many bytes had been read when the fault showed.
    pub offset: u64,
    /// The key whose value was being read.
    pub key: Option<Vec<u8>>,
    pub cause: Cause,
}

fn describe_key(key: &Option<Vec<u8>>) -> String {
    const SHOWN_BYTES: usize = 128;
    let shown = |key: &Vec<u8>| format!(", in key \"{}\"", key[..key.len().min(SHOWN_BYTES)].escape_ascii());
    key.as_ref().map(shown).unwrap_or_default()
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("wrong signature: this is not an RDB file")]
    Signature,
    #[error("RDB version {0} is not supported")]
    Version(u16),
    #[error("wrong RDB checksum: {stored:016x} is stored, and the data has {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("unknown value type or opcode {0}")]
    UnknownType(u8),
    #[error("the value has the module type '{0}', which Keyfleet cannot hold")]
    ModuleType(String),
    #[error("{0} cannot be loaded")]
    Unsupported(&'static str),
    #[error("{0}")]
    Damaged(&'static str),
}

impl From<Duplicate> for Cause {
    fn from(_: Duplicate) -> Self {
        Self::Damaged("a field or member appears twice")
    }
}

pub(crate) type Result<T, E = Cause> = std::result::Result<T, E>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Cause::Damaged(otherwise)) }
}
