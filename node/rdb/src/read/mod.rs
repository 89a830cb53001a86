//! Reads an RDB file record by record. Memory follows the bytes received, never a claimed length.

mod element;
mod input;
mod legacy;
mod listpack;
mod module;
mod stream;
mod value;

use std::io::BufRead;

use keyfleet_store::types::Limits;
use keyfleet_store::{Object, Value, ValueType};

pub(crate) use self::input::Input;
pub use self::module::{FieldReader, ModuleType, module_type_id};
pub(crate) use self::value::read_value;
use crate::error::{Cause, Result};
use crate::format::opcode;
use crate::{Dialect, ReadError, Usage};

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

#[derive(Debug)]
pub enum Record {
    Aux {
        key: Vec<u8>,
        value: Vec<u8>,
    },
    /// The source code of one function library.
    Function(Vec<u8>),
    SelectDb(u64),
    /// A claim, which nothing has checked.
    SizeHint {
        keys: u64,
        volatile_keys: u64,
    },
    Entry(LoadedEntry),
    /// Something that Keyfleet cannot hold and that is no key's value, such as a module's own
    /// settings. It was passed over, and the text names it for the log.
    Skipped(String),
}

/// One key. Expired keys and hash fields come out too: the reader does not know the time.
#[derive(Debug)]
pub struct LoadedEntry {
    pub key: Vec<u8>,
    pub value: LoadedValue,
    pub expires_at_ms: Option<i64>,
    pub usage: Option<Usage>,
}

#[derive(Debug)]
pub enum LoadedValue {
    /// A string of up to 1 MiB. A longer one comes as an object.
    String(Vec<u8>),
    Object(Object),
}

impl LoadedValue {
    pub fn as_value(&self) -> Value<'_> {
        match self {
            Self::String(string) => Value::String(string.as_slice().into()),
            Self::Object(Object::Text(text)) => Value::String(text.view()),
            Self::Object(object) => Value::Object(object),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Object(object) if object.is_empty_collection())
    }
}

/// Takes from its source exactly the file's bytes, so an AOF or a replication stream can follow.
pub struct Reader<R> {
    input: Input<R>,
    dialect: Dialect,
    limits: Limits,
    module_types: &'static [ModuleType],
    verify_checksum: bool,
    /// The key whose value is being read, to name in an error.
    key: Option<Vec<u8>>,
    ended: bool,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header. Collections will be packed according to `limits`. A value of a module type
    /// that is not among `module_types` is an error.
    pub fn new(source: R, limits: Limits, module_types: &'static [ModuleType]) -> Result<Self, ReadError> {
        let mut input = Input::new(source);
        let dialect = read_header(&mut input).map_err(|cause| ReadError { offset: 0, key: None, cause })?;
        Ok(Self { input, dialect, limits, module_types, verify_checksum: true, key: None, ended: false })
    }

    /// For `rdbchecksum no`.
    pub fn ignore_checksum(&mut self) {
        self.verify_checksum = false;
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// The source, at the first byte that has not been read.
    pub fn into_inner(self) -> R {
        self.input.into_inner()
    }

    /// `None` once the file has ended and its checksum is right.
    pub fn next_record(&mut self) -> Result<Option<Record>, ReadError> {
        if self.ended {
            return Ok(None);
        }
        self.read_record().map_err(|cause| ReadError { offset: self.offset(), key: self.key.take(), cause })
    }

    fn read_record(&mut self) -> Result<Option<Record>> {
        let (mut expires_at_ms, mut usage) = (None, None);
        loop {
            let input = &mut self.input;
            match input.byte()? {
                opcode::EXPIRY_MS => expires_at_ms = Some(input.time_ms()?),
                opcode::EXPIRY_SECONDS => expires_at_ms = Some(i64::from(i32::from_le_bytes(input.fixed()?)) * 1000),
                opcode::IDLE => usage = Some(Usage::IdleSeconds(input.length()?)),
                opcode::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                opcode::SLOT_INFO => input.skip_lengths(3)?,
                opcode::END => return self.read_end().map(|()| None),
                code @ opcode::KEY_METADATA_OR_SLOT_IMPORT.. => return self.read_other(code).map(Some),
                value_type => {
                    self.key = Some(input.string()?);
                    let value = read_value(input, value_type, self.dialect, &self.limits, self.module_types)?;
                    let key = self.key.take().unwrap_or_default();
                    return Ok(Some(if value.is_empty() {
                        Record::Skipped(format!("the empty collection \"{}\"", key.escape_ascii()))
                    } else {
                        Record::Entry(LoadedEntry { key, value, expires_at_ms, usage })
                    }));
                }
            }
        }
    }

    fn read_other(&mut self, code: u8) -> Result<Record> {
        let input = &mut self.input;
        Ok(match (code, self.dialect) {
            (opcode::AUX, _) => Record::Aux { key: input.string()?, value: input.string()? },
            (opcode::FUNCTION, _) => Record::Function(input.string()?),
            (opcode::SELECT_DB, _) => Record::SelectDb(input.length()?),
            (opcode::SIZE_HINT, _) => Record::SizeHint { keys: input.length()?, volatile_keys: input.length()? },
            (opcode::MODULE_AUX, _) => {
                Record::Skipped(format!("the settings of the module type '{}'", module::skip_aux(input)?))
            }
            (opcode::FUNCTION_PRERELEASE, _) => {
                return Err(Cause::Unsupported("a function from a release candidate of Redis 7.0"));
            }
            (_, Dialect::Valkey(_)) => {
                let job = input.string()?;
                let slot_ranges = input.length()?;
                input.skip_lengths(slot_ranges.saturating_mul(2))?;
                Record::Skipped(format!("the state of the unfinished slot import \"{}\"", job.escape_ascii()))
            }
            (_, Dialect::Redis(13..)) => return Err(Cause::Unsupported("a module's metadata on a key")),
            _ => return Err(Cause::UnknownType(code)),
        })
    }

    fn read_end(&mut self) -> Result<()> {
        if self.dialect.version() >= FIRST_VERSION_WITH_CHECKSUM {
            let computed = self.input.checksum()?;
            let stored = u64::from_le_bytes(self.input.fixed()?);
            if self.verify_checksum && stored != 0 && stored != computed {
                return Err(Cause::Checksum { stored, computed });
            }
        }
        self.input.checksum()?;
        self.ended = true;
        Ok(())
    }
}

fn read_header(input: &mut Input<impl BufRead>) -> Result<Dialect> {
    let header: [u8; 9] = input.fixed()?;
    let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY")).ok_or(Cause::Signature)?;
    if !digits.iter().all(u8::is_ascii_digit) {
        return Err(Cause::Signature);
    }
    let version = digits.iter().fold(0, |number, digit| number * 10 + u16::from(digit - b'0'));
    let is_valkey = header.starts_with(b"VALKEY");
    let dialect = Dialect::of_version(version).filter(|dialect| matches!(dialect, Dialect::Valkey(_)) == is_valkey);
    dialect.ok_or(Cause::Version(version))
}
