//! The payloads of DUMP and FUNCTION DUMP.

use std::io::{self, Write};

use keyfleet_store::Value;
use keyfleet_store::types::Limits;
use keyfleet_store::value::{Digest, ModuleRecord, StoredForm};

use crate::error::{Cause, Result, ensure};
use crate::format::{new_checksum, opcode};
use crate::read::{Input, read_value};
use crate::write::{Output, type_of, write_value};
use crate::{Dialect, LoadedValue, ModuleType, ReadError, Version, WriteOptions};

const INFALLIBLE: &str = "writing to memory cannot fail";

/// Serialises a value in `options.version`, or in a later one if the value needs it.
pub fn dump(value: Value<'_>, options: WriteOptions) -> Vec<u8> {
    let version = options.version.max(Version::needed_for(value));
    dump_into(Vec::new(), value.stored_form(), WriteOptions { version, ..options }).expect(INFALLIBLE)
}

/// Takes a module's value into a digest as its DUMP payload, for a type that has no digest of its own.
pub fn digest_payload(record: &dyn ModuleRecord, digest: &mut Digest) {
    digest.append_written(|sink| dump_into(sink, StoredForm::Module(record), WriteOptions::default()).map(drop));
}

fn dump_into<W: Write>(sink: W, form: StoredForm<'_>, options: WriteOptions) -> io::Result<W> {
    seal(sink, options, |output| {
        output.byte(type_of(form, options.version));
        write_value(output, form, options.version)
    })
}

/// Serialises the source code of function libraries.
pub fn dump_functions<'a>(libraries: impl IntoIterator<Item = &'a [u8]>, options: WriteOptions) -> Vec<u8> {
    let sealed = seal(Vec::new(), options, |output| {
        libraries.into_iter().try_for_each(|code| {
            output.byte(opcode::FUNCTION);
            output.string(code)
        })
    });
    sealed.expect(INFALLIBLE)
}

fn seal<W: Write>(
    sink: W,
    options: WriteOptions,
    body: impl FnOnce(&mut Output<W>) -> io::Result<()>,
) -> io::Result<W> {
    let mut output = Output::new(sink, options.compression, true);
    body(&mut output)?;
    output.fixed((options.version as u16).to_le_bytes());
    output.finish()
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("DUMP payload version or checksum are wrong")]
pub struct BadFooter;

/// A payload whose footer has been checked.
#[derive(Clone, Copy, Debug)]
pub struct Payload<'a> {
    body: &'a [u8],
    dialect: Dialect,
}

impl<'a> Payload<'a> {
    pub fn open(bytes: &'a [u8], verify_checksum: bool) -> Result<Self, BadFooter> {
        let (summed, stored) = bytes.split_last_chunk().ok_or(BadFooter)?;
        let (body, version) = summed.split_last_chunk().ok_or(BadFooter)?;
        let dialect = Dialect::of_version(u16::from_le_bytes(*version)).ok_or(BadFooter)?;
        if verify_checksum {
            let mut checksum = new_checksum();
            checksum.update(summed);
            if checksum.finalize() != u64::from_le_bytes(*stored) {
                return Err(BadFooter);
            }
        }
        Ok(Self { body, dialect })
    }

    pub fn value(self, limits: &Limits, module_types: &[ModuleType]) -> Result<LoadedValue, ReadError> {
        self.read(|input| {
            let value_type = input.byte()?;
            let value = read_value(input, value_type, self.dialect, limits, module_types)?;
            ensure(!value.is_empty(), "the collection is empty")?;
            ensure(input.offset() == self.body.len() as u64, "more data follows the value")?;
            Ok(value)
        })
    }

    /// The source code of each library.
    pub fn functions(self) -> Result<Vec<Vec<u8>>, ReadError> {
        self.read(|input| {
            let mut libraries = Vec::new();
            while input.offset() < self.body.len() as u64 {
                match input.byte()? {
                    opcode::FUNCTION => libraries.push(input.string()?),
                    opcode::FUNCTION_PRERELEASE => return Err(Cause::Unsupported("a pre-release function")),
                    other => return Err(Cause::UnknownType(other)),
                }
            }
            Ok(libraries)
        })
    }

    fn read<T>(self, parse: impl FnOnce(&mut Input<&[u8]>) -> Result<T>) -> Result<T, ReadError> {
        let mut input = Input::new(self.body);
        parse(&mut input).map_err(|cause| ReadError { offset: input.offset(), key: None, cause })
    }
}
