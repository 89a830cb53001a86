//! What Redis's modules store: a type ID, and then tagged fields up to an end tag.
//!
//! ```text
//! type ID = | name: 9 characters of 6 bits | version: 10 bits |
//! ```

use std::io::BufRead;

use keyfleet_store::types::blob::MAX_COPIED_BYTES;
use keyfleet_store::{Blob, Object};

use super::Input;
use crate::error::{Cause, Result, ensure};
use crate::format::module_tag::*;

const NAME_ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAME_LEN: usize = 9;
const VERSION_BITS: u32 = 10;

/// How to load one version of a type's layout.
#[derive(Clone, Copy)]
pub struct ModuleType {
    /// From [`module_type_id`].
    pub id: u64,
    /// Reads the fields that the type's [`ModuleRecord`](keyfleet_store::value::ModuleRecord) writes. It must trust
    /// none of them, and take memory only for what has arrived.
    pub read: fn(&mut dyn FieldReader) -> Result<Object>,
}

/// Each method fails if the next field is of another kind.
pub trait FieldReader {
    fn unsigned(&mut self) -> Result<u64>;
    fn double(&mut self) -> Result<f64>;
    /// A string, in the form that [`Blob::sparse`] makes.
    fn sparse_blob(&mut self) -> Result<Blob>;
}

/// Meant for constants, where a bad name or version stops the build.
pub const fn module_type_id(name: &str, version: u16) -> u64 {
    assert!(name.len() == NAME_LEN, "a module type's name has nine characters");
    assert!(version < 1 << VERSION_BITS, "a module type's version has ten bits");
    let mut id = 0;
    let mut index = 0;
    while index < NAME_LEN {
        let mut code = 0;
        while NAME_ALPHABET[code] != name.as_bytes()[index] {
            code += 1;
        }
        id = id << 6 | code as u64;
        index += 1;
    }
    id << VERSION_BITS | version as u64
}

pub fn type_name(id: u64) -> String {
    (0..NAME_LEN).map(|index| char::from(NAME_ALPHABET[(id >> (58 - 6 * index)) as usize & 63])).collect()
}

pub fn read_module_value(input: &mut Input<impl BufRead>, module_types: &[ModuleType]) -> Result<Object> {
    let id = input.length()?;
    let module_type =
        module_types.iter().find(|known| known.id == id).ok_or_else(|| Cause::ModuleType(type_name(id)))?;
    let object = (module_type.read)(input)?;
    expect_tag(input, END)?;
    Ok(object)
}

impl<R: BufRead> FieldReader for Input<R> {
    fn unsigned(&mut self) -> Result<u64> {
        expect_tag(self, UNSIGNED)?;
        self.length()
    }

    fn double(&mut self) -> Result<f64> {
        expect_tag(self, DOUBLE)?;
        self.fixed().map(f64::from_le_bytes)
    }

    /// The bytes go straight into the blob's pages, each of which is allocated when its bytes arrive.
    fn sparse_blob(&mut self) -> Result<Blob> {
        expect_tag(self, STRING)?;
        let header = self.string_header()?;
        // It starts no longer than it must be to have pages, and grows as it is written.
        let mut blob = Blob::sparse(header.len().min(MAX_COPIED_BYTES + 1));
        let mut offset = 0;
        self.body_in_pieces(header, |piece| {
            blob.write(offset, piece);
            offset += piece.len();
        })?;
        Ok(blob)
    }
}

fn expect_tag(input: &mut Input<impl BufRead>, tag: u64) -> Result<()> {
    ensure(input.length()? == tag, "a module's field has the wrong tag")
}

/// Passes over data that belongs to a module as a whole, and returns the name of its type.
pub fn skip_aux(input: &mut Input<impl BufRead>) -> Result<String> {
    let name = type_name(input.length()?);
    loop {
        match input.length()? {
            END => return Ok(name),
            SIGNED | UNSIGNED => _ = input.length()?,
            FLOAT => _ = input.fixed::<4>()?,
            DOUBLE => _ = input.fixed::<8>()?,
            STRING => _ = input.string()?,
            _ => return Err(Cause::Damaged("a module's field has an unknown tag")),
        }
    }
}
