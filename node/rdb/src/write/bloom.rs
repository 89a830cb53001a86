//! Bloom filters, as the module record that RedisBloom writes.
//!
//! ```text
//! filter = | type ID | items | layer count | flags | expansion | layer | ... | end |
//! layer  = | capacity | error rate | hashes | bits per item | bits | 0 | bytes | items |
//! ```

use std::io::{self, Write};

use keyfleet_store::types::Bloom;

use super::Output;
use crate::format::{BLOOM_TYPE_ID, module_tag};

pub fn write_bloom(output: &mut Output<impl Write>, filter: &Bloom) -> io::Result<()> {
    output.length(BLOOM_TYPE_ID);
    let expansion = filter.expansion().unwrap_or(0);
    unsigned(output, [filter.items(), filter.layers().len() as u64, filter.flags().into(), expansion.into()]);
    for layer in filter.layers() {
        let shape = layer.shape();
        unsigned(output, [shape.capacity]);
        double(output, shape.error_rate);
        unsigned(output, [shape.hashes.into()]);
        double(output, shape.bits_per_item());
        unsigned(output, [shape.bits, 0]);
        output.length(module_tag::STRING);
        output.blob(layer.bytes())?;
        unsigned(output, [layer.items()]);
    }
    output.length(module_tag::END);
    Ok(())
}

fn unsigned<const N: usize>(output: &mut Output<impl Write>, numbers: [u64; N]) {
    for number in numbers {
        output.length(module_tag::UNSIGNED);
        output.length(number);
    }
}

fn double(output: &mut Output<impl Write>, number: f64) {
    output.length(module_tag::DOUBLE);
    output.fixed(number.to_le_bytes());
}
