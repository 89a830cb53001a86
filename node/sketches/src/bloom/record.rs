//! Bloom filters, as the module record that RedisBloom writes.
//!
//! ```text
//! filter = | type ID | items | layer count | flags | expansion | layer | ... | end |
//! layer  = | capacity | error rate | hashes | bits per item | bits | 0 | bytes | items |
//! ```

use std::io;

use keyfleet_rdb::{Cause, FieldReader, ModuleType, module_type_id};
use keyfleet_store::Object;
use keyfleet_store::value::{FieldWriter, ModuleRecord};

use super::filter::{NO_SCALING, WIDE_HASHES};
use super::{Bloom, Layer, Shape};

/// RedisBloom's name for the type.
pub const TYPE_NAME: &str = "MBbloom--";
const LAYOUT_VERSION: u16 = 4;
pub const MODULE_TYPE: ModuleType = ModuleType { id: module_type_id(TYPE_NAME, LAYOUT_VERSION), read };

const INCONSISTENT: Cause = Cause::Damaged("a Bloom filter's sizes do not fit together");

impl ModuleRecord for Bloom {
    fn type_id(&self) -> u64 {
        MODULE_TYPE.id
    }

    fn write_fields(&self, fields: &mut dyn FieldWriter) -> io::Result<()> {
        fields.unsigned(self.items())?;
        fields.unsigned(self.layers().len() as u64)?;
        fields.unsigned(self.flags().into())?;
        fields.unsigned(self.expansion().unwrap_or(0).into())?;
        self.layers().iter().try_for_each(|layer| write_layer(fields, layer))
    }
}

fn write_layer(fields: &mut dyn FieldWriter, layer: &Layer) -> io::Result<()> {
    let shape = layer.shape();
    fields.unsigned(shape.capacity)?;
    fields.double(shape.error_rate)?;
    fields.unsigned(shape.hashes.into())?;
    fields.double(shape.bits_per_item())?;
    fields.unsigned(shape.bits)?;
    fields.unsigned(0)?;
    fields.string(layer.bytes())?;
    fields.unsigned(layer.items())
}

fn read(fields: &mut dyn FieldReader) -> Result<Object, Cause> {
    let _items = fields.unsigned()?;
    let layer_count = fields.unsigned()?;
    let flags = fields.unsigned()? as u32;
    let expansion = fields.unsigned()? as u32;
    if flags & WIDE_HASHES == 0 {
        return Err(Cause::Unsupported("a Bloom filter with the 32-bit hashes of RedisBloom 1"));
    }
    let mut layers = Vec::new();
    for _ in 0..layer_count {
        layers.push(read_layer(fields)?);
    }
    let filter = Bloom::from_parts(layers, (flags & NO_SCALING == 0).then_some(expansion)).ok_or(INCONSISTENT)?;
    Ok(filter.into())
}

fn read_layer(fields: &mut dyn FieldReader) -> Result<Layer, Cause> {
    let capacity = fields.unsigned()?;
    let error_rate = fields.double()?;
    let hashes = fields.unsigned()? as u32;
    let _bits_per_item = fields.double()?;
    let bits = fields.unsigned()?;
    let _log2_bits = fields.unsigned()?;
    let bytes = fields.sparse_blob()?;
    let items = fields.unsigned()?;
    Layer::from_parts(Shape { capacity, error_rate, hashes, bits }, items, bytes).ok_or(INCONSISTENT)
}
