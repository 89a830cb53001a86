//! What Redis's modules store: a type ID, and then tagged fields up to an end tag.
//!
//! ```text
//! type ID = | name: 9 characters of 6 bits | version: 10 bits |
//! ```

use std::io::BufRead;

use keyfleet_store::types::blob::MAX_COPIED_BYTES;
use keyfleet_store::types::bloom::{Bloom, Layer, NO_SCALING, Shape, WIDE_HASHES};
use keyfleet_store::{Blob, Object};

use super::Input;
use crate::error::{Cause, Result, ensure};
use crate::format::BLOOM_TYPE_ID;
use crate::format::module_tag::*;

const NAME_ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

pub fn type_name(id: u64) -> String {
    (0..9).map(|index| char::from(NAME_ALPHABET[(id >> (58 - 6 * index)) as usize & 63])).collect()
}

pub fn read_module_value(input: &mut Input<impl BufRead>) -> Result<Object> {
    match input.length()? {
        BLOOM_TYPE_ID => Ok(Object::Bloom(Box::new(read_bloom(input)?))),
        id => Err(Cause::ModuleType(type_name(id))),
    }
}

/// `write::bloom` has the layout.
fn read_bloom(input: &mut Input<impl BufRead>) -> Result<Bloom> {
    const INCONSISTENT: Cause = Cause::Damaged("a Bloom filter's sizes do not fit together");
    let (_items, layer_count) = (unsigned(input)?, unsigned(input)?);
    let (flags, expansion) = (unsigned(input)? as u32, unsigned(input)? as u32);
    if flags & WIDE_HASHES == 0 {
        return Err(Cause::Unsupported("a Bloom filter with the 32-bit hashes of RedisBloom 1"));
    }
    let mut layers = Vec::new();
    for _ in 0..layer_count {
        let (capacity, error_rate, hashes) = (unsigned(input)?, double(input)?, unsigned(input)? as u32);
        let (_bits_per_item, bits, _log2_bits) = (double(input)?, unsigned(input)?, unsigned(input)?);
        let bytes = read_bits(tagged(input, STRING)?)?;
        let shape = Shape { capacity, error_rate, hashes, bits };
        layers.push(Layer::from_parts(shape, unsigned(input)?, bytes).ok_or(INCONSISTENT)?);
    }
    tagged(input, END)?;
    Bloom::from_parts(layers, (flags & NO_SCALING == 0).then_some(expansion)).ok_or(INCONSISTENT)
}

/// The bits go straight into the layer's pages, each of which is allocated when its bytes arrive.
fn read_bits(input: &mut Input<impl BufRead>) -> Result<Blob> {
    let header = input.string_header()?;
    // It starts no longer than it must be to have pages, and grows as it is written.
    let mut bits = Blob::sparse(header.len().min(MAX_COPIED_BYTES + 1));
    let mut offset = 0;
    input.body_in_pieces(header, |piece| {
        bits.write(offset, piece);
        offset += piece.len();
    })?;
    Ok(bits)
}

fn tagged<R: BufRead>(input: &mut Input<R>, tag: u64) -> Result<&mut Input<R>> {
    ensure(input.length()? == tag, "a module's field has the wrong tag")?;
    Ok(input)
}

fn unsigned(input: &mut Input<impl BufRead>) -> Result<u64> {
    tagged(input, UNSIGNED)?.length()
}

fn double(input: &mut Input<impl BufRead>) -> Result<f64> {
    tagged(input, DOUBLE)?.fixed().map(f64::from_le_bytes)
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
