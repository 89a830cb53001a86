//! Copying a filter piece by piece, as RedisBloom does.
//!
//! The header comes with iterator 1. Each later piece is part of one layer's bytes, and comes with
//! one more than the offset at which it ends in all layers' bytes together.

use keyfleet_engine::prelude::*;
use keyfleet_resp::parse_integer;

use super::{NOT_FOUND, create};
use crate::bloom::{Bloom, MAX_LAYER_BYTES, header};

const MAX_CHUNK_BYTES: usize = 16 << 20;
/// A client's header alone must not claim more memory than this. Layers that double stay below it.
const MAX_LOADED_BYTES: u64 = 2 * MAX_LAYER_BYTES;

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
        reply.bulk(header::encode(filter));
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
    let key = args[1];
    let chunk = args[3];
    let iterator = parse_integer(args[2]).ok_or(Error::new("ERR Second argument must be numeric"))?;
    let max_bytes = if db.caller.is_trusted { u64::MAX } else { MAX_LOADED_BYTES };
    match db.write_as::<Bloom>(key)? {
        None if iterator == 1 => create(db, key, header::decode(chunk, max_bytes).ok_or(BAD_DATA)?, "bloom.reserve"),
        None => return Err(NOT_FOUND),
        Some(filter) => {
            let start =
                usize::try_from(iterator).ok().and_then(|end| end.checked_sub(chunk.len() + 1)).ok_or(BAD_DATA)?;
            let (layer, offset) = locate(filter, start).ok_or(Error::new("ERR invalid offset - no link found"))?;
            if !filter.layers_mut()[layer].write(offset, chunk) {
                return Err(Error::new("ERR invalid chunk - Too big for current filter"));
            }
            let redundant_bytes = filter.redundant_bytes();
            db.note_redundant_bytes(key, redundant_bytes);
            db.changed(key, Events::MODULE, "bloom.add", 1);
        }
    }
    reply.ok();
    Ok(())
}
