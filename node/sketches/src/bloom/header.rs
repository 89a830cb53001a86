//! What a filter is apart from its bits, in the layout of RedisBloom's BF.SCANDUMP. All numbers are little-endian.
//!
//! ```text
//! header = | items: u64 | layer count: u32 | flags: u32 | expansion: u32 | layer | ... |
//! layer  = | bytes: u64 | bits: u64 | items: u64 | error rate: f64 | bits per item: f64 |
//!          | hashes: u32 | capacity: u64 | 0: u8 |
//! ```

use keyfleet_store::Blob;

use super::filter::{NO_SCALING, WIDE_HASHES};
use super::{Bloom, Layer, Shape};

pub fn encode(filter: &Bloom) -> Vec<u8> {
    let mut header = filter.items().to_le_bytes().to_vec();
    header.extend(
        [filter.layers().len() as u32, filter.flags(), filter.expansion().unwrap_or(0)]
            .map(u32::to_le_bytes)
            .as_flattened(),
    );
    for layer in filter.layers() {
        let shape = layer.shape();
        let numbers = [
            layer.bytes().len() as u64,
            shape.bits,
            layer.items(),
            shape.error_rate.to_bits(),
            shape.bits_per_item().to_bits(),
        ];
        header.extend(numbers.map(u64::to_le_bytes).as_flattened());
        header.extend(shape.hashes.to_le_bytes());
        header.extend(shape.capacity.to_le_bytes());
        header.push(0);
    }
    header
}

/// Makes a filter whose bits are all zero. `None` if the header is damaged, or its layers would exceed `max_bytes`.
pub fn decode(mut header: &[u8], max_bytes: u64) -> Option<Bloom> {
    let _items = take_u64(&mut header)?;
    let layer_count = take_u32(&mut header)?;
    let flags = take_u32(&mut header)?;
    let expansion = take_u32(&mut header)?;
    let mut layers = Vec::new();
    let mut bytes_left = max_bytes;
    for _ in 0..layer_count {
        let len = take_u64(&mut header)?;
        let bits = take_u64(&mut header)?;
        let items = take_u64(&mut header)?;
        let error_rate = f64::from_bits(take_u64(&mut header)?);
        let _bits_per_item = take_u64(&mut header)?;
        let hashes = take_u32(&mut header)?;
        let capacity = take_u64(&mut header)?;
        let _log2_bits = header.split_off_first()?;
        bytes_left = bytes_left.checked_sub(len)?;
        let shape = Shape { capacity, error_rate, hashes, bits };
        layers.push(Layer::from_parts(shape, items, Blob::sparse(len as usize))?);
    }
    let is_whole = header.is_empty() && flags & WIDE_HASHES != 0;
    Bloom::from_parts(layers, (flags & NO_SCALING == 0).then_some(expansion)).filter(|_| is_whole)
}

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    bytes.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
}

fn take_u64(bytes: &mut &[u8]) -> Option<u64> {
    bytes.split_off(..8)?.try_into().ok().map(u64::from_le_bytes)
}
