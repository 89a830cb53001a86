//! Copying a filter piece by piece, in RedisBloom's layout. All numbers are little-endian.
//!
//! ```text
//! header = | items: u64 | layer count: u32 | flags: u32 | expansion: u32 | layer | ... |
//! layer  = | bytes: u64 | bits: u64 | items: u64 | error rate: f64 | bits per item: f64 |
//!          | hashes: u32 | capacity: u64 | 0: u8 |
//! ```
//!
//! The header comes with iterator 1. Each later piece is part of one layer's bytes, and comes with
//! one more than the offset at which it ends in all layers' bytes together.

use keyfleet_resp::parse_integer;
use keyfleet_store::types::bloom::{Layer, MAX_LAYER_BYTES, NO_SCALING, Shape, WIDE_HASHES, encode_header};
use keyfleet_store::types::{Blob, Bloom};

use super::{NOT_FOUND, create};
use crate::prelude::*;

const MAX_CHUNK_BYTES: usize = 16 << 20;
/// A client's header alone must not claim more memory than this. Layers that double stay below it.
const MAX_LOADED_BYTES: u64 = 2 * MAX_LAYER_BYTES;

fn decode_header(mut header: &[u8], max_bytes: u64) -> Option<Bloom> {
    let mut number =
        |width| Some(header.split_off(..width)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)));
    let (_items, layer_count, flags, expansion) = (number(8)?, number(4)?, number(4)? as u32, number(4)? as u32);
    let (mut layers, mut bytes_left) = (Vec::new(), max_bytes);
    for _ in 0..layer_count {
        let (len, bits, items, error_rate, _bits_per_item) =
            (number(8)?, number(8)?, number(8)?, number(8)?, number(8)?);
        let (hashes, capacity, _log2_bits) = (number(4)? as u32, number(8)?, number(1)?);
        bytes_left = bytes_left.checked_sub(len)?;
        let shape = Shape { capacity, error_rate: f64::from_bits(error_rate), hashes, bits };
        layers.push(Layer::from_parts(shape, items, Blob::sparse(len as usize))?);
    }
    let is_whole = header.is_empty() && flags & WIDE_HASHES != 0;
    Bloom::from_parts(layers, (flags & NO_SCALING == 0).then_some(expansion)).filter(|_| is_whole)
}

/// The layer that holds an offset, and the offset inside it.
fn locate(filter: &Bloom, mut offset: usize) -> Option<(usize, usize)> {
    for (index, layer) in filter.layers().iter().enumerate() {
        match offset.checked_sub(layer.bytes().len()) {
            Some(beyond) => offset = beyond,
            None => return Some((index, offset)),
        }
    }
    None
}

pub fn scandump(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let filter = db.read_as::<Bloom>(args[1])?.ok_or(NOT_FOUND)?;
    let iterator = parse_integer(args[2]).ok_or(Error::new("Second argument must be numeric"))?;
    reply.array(2);
    if iterator == 0 {
        reply.integer(1);
        reply.bulk(encode_header(filter));
        return Ok(());
    }
    let place = usize::try_from(iterator).ok().and_then(|iterator| locate(filter, iterator - 1));
    let (bytes, start) = place.map(|(layer, offset)| (filter.layers()[layer].bytes(), offset)).unwrap_or_default();
    let chunk = start..bytes.len().min(start + MAX_CHUNK_BYTES);
    reply.integer(if chunk.is_empty() { 0 } else { iterator + chunk.len() as i64 });
    reply.bulk_with(chunk.len(), |reply| bytes.slices_in(chunk).for_each(|slice| reply.raw(slice)));
    Ok(())
}

pub fn loadchunk(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    const BAD_DATA: Error = Error::new("ERR received bad data");
    let (key, chunk) = (args[1], args[3]);
    let iterator = parse_integer(args[2]).ok_or(Error::new("ERR Second argument must be numeric"))?;
    let max_bytes = if db.caller.is_trusted { u64::MAX } else { MAX_LOADED_BYTES };
    match db.write_as::<Bloom>(key)? {
        None if iterator == 1 => create(db, key, decode_header(chunk, max_bytes).ok_or(BAD_DATA)?, "bloom.reserve"),
        None => return Err(NOT_FOUND),
        Some(filter) => {
            let start =
                usize::try_from(iterator).ok().and_then(|end| end.checked_sub(chunk.len() + 1)).ok_or(BAD_DATA)?;
            let (layer, offset) = locate(filter, start).ok_or(Error::new("ERR invalid offset - no link found"))?;
            if !filter.layers_mut()[layer].write(offset, chunk) {
                return Err(Error::new("ERR invalid chunk - Too big for current filter"));
            }
            let redundant_bytes = filter.redundant_bytes();
            db.data.compaction.note(key, redundant_bytes);
            db.changed(key, Events::MODULE, "bloom.add", 1);
        }
    }
    reply.ok();
    Ok(())
}
