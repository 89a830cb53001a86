//! What Redis's modules store: a type ID, and then tagged fields up to an end tag.
//!
//! ```text
//! type ID = | name: 9 characters of 6 bits | version: 10 bits |
//! ```

use std::io::BufRead;

use keyfleet_store::Object;

use super::Input;
use crate::error::{Cause, Result};

const NAME_ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const FLOAT: u64 = 3;
const DOUBLE: u64 = 4;
const STRING: u64 = 5;

fn type_name(id: u64) -> String {
    (0..9).map(|index| char::from(NAME_ALPHABET[(id >> (58 - 6 * index)) as usize & 63])).collect()
}

pub fn read_module_value(input: &mut Input<impl BufRead>) -> Result<Object> {
    Err(Cause::ModuleType(type_name(input.length()?)))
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
