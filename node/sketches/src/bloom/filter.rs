//! Scalable Bloom filters, with RedisBloom's sizes, hashes and bit order, so that data moves both ways.
//!
//! A filter is a stack of layers. When the newest is full, a larger one with half the error rate
//! goes on top, which keeps the sum of all error rates below the one that was asked for.

use std::f64::consts::LN_2;

use keyfleet_store::types::murmur;
use keyfleet_store::{Blob, BlobRef};

pub const MAX_LAYER_BYTES: u64 = 512 << 20;
/// The error rate halves with each layer, and a double runs out of range after about 1,070 halvings.
pub const MAX_LAYERS: usize = 1024;
const MAX_HASHES: u32 = 2048;

const EXACT_SIZE: u32 = 1;
/// Filters from before RedisBloom 2.0 lack this flag, and use a hash that is not implemented here.
pub const WIDE_HASHES: u32 = 4;
pub const NO_SCALING: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BloomError {
    /// The filter does not scale, and has reached its capacity.
    Full,
    /// A layer would exceed [`MAX_LAYER_BYTES`], or the filter [`MAX_LAYERS`].
    TooLarge,
}

/// What a layer is apart from its bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub capacity: u64,
    pub error_rate: f64,
    pub hashes: u32,
    pub bits: u64,
}

impl Shape {
    fn new(capacity: u64, error_rate: f64) -> Result<Self, BloomError> {
        let mut shape = Self { capacity, error_rate, hashes: 0, bits: 0 };
        shape.hashes = (LN_2 * shape.bits_per_item()).ceil() as u32;
        shape.bits = ((capacity as f64 * shape.bits_per_item()) as u64).clamp(1, 1 << 62).next_multiple_of(64);
        if shape.is_valid() { Ok(shape) } else { Err(BloomError::TooLarge) }
    }

    pub fn bits_per_item(&self) -> f64 {
        -self.error_rate.ln() / (LN_2 * LN_2)
    }

    pub fn is_valid(&self) -> bool {
        (1..=8 * MAX_LAYER_BYTES).contains(&self.bits)
            && (1..=MAX_HASHES).contains(&self.hashes)
            && (1..=i64::MAX as u64 / MAX_LAYERS as u64).contains(&self.capacity)
            && self.error_rate > 0.0
            && self.error_rate < 1.0
    }

    /// The byte and the mask of each bit that stands for an item.
    fn positions(self, (first, step): (u64, u64)) -> impl Iterator<Item = (usize, u8)> {
        (0..u64::from(self.hashes)).map(move |round| {
            let bit = first.wrapping_add(round.wrapping_mul(step)) % self.bits;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }
}

#[derive(Clone, Debug)]
pub struct Layer {
    shape: Shape,
    items: u64,
    pub(super) bytes: Blob,
}

impl Layer {
    /// A stored layer. `None` if its parts do not fit together. `bytes` should come from
    /// [`Blob::sparse`], whose pages suit a filter.
    pub fn from_parts(shape: Shape, items: u64, bytes: Blob) -> Option<Self> {
        let fits = shape.is_valid() && shape.bits.div_ceil(8) <= bytes.len() as u64 && items <= shape.capacity;
        fits.then_some(Self { shape, items, bytes })
    }

    fn empty(shape: Shape) -> Self {
        Self { shape, items: 0, bytes: Blob::sparse((shape.bits / 8) as usize) }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn items(&self) -> u64 {
        self.items
    }

    pub fn bytes(&self) -> BlobRef<'_> {
        self.bytes.view()
    }

    /// Overwrites bytes at an offset. Returns false, and changes nothing, if they run past the end.
    #[must_use]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let fits = offset.checked_add(bytes.len()).is_some_and(|end| end <= self.bytes.len());
        if fits {
            self.bytes.write(offset, bytes);
        }
        fits
    }

    fn contains(&self, hashes: (u64, u64)) -> bool {
        let bytes = self.bytes();
        self.shape.positions(hashes).all(|(at, mask)| bytes.get(at).is_some_and(|byte| byte & mask != 0))
    }
}

#[derive(Clone, Debug)]
pub struct Bloom {
    /// Oldest first, and never none.
    layers: Vec<Layer>,
    /// How many times larger each layer is than the last. `None` if the filter does not scale.
    expansion: Option<u32>,
}

fn hashes_of(item: &[u8]) -> (u64, u64) {
    let first = murmur::hash(item, murmur::MULTIPLIER);
    (first, murmur::hash(item, first))
}

impl Bloom {
    pub fn new(capacity: u64, error_rate: f64, expansion: Option<u32>) -> Result<Self, BloomError> {
        let shape = Shape::new(capacity, if expansion.is_some() { error_rate / 2.0 } else { error_rate })?;
        Ok(Self { layers: vec![Layer::empty(shape)], expansion })
    }

    /// A stored filter. `None` if its parts do not fit together.
    pub fn from_parts(layers: Vec<Layer>, expansion: Option<u32>) -> Option<Self> {
        ((1..=MAX_LAYERS).contains(&layers.len()) && expansion != Some(0)).then_some(Self { layers, expansion })
    }

    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    pub fn layers_mut(&mut self) -> &mut [Layer] {
        &mut self.layers
    }

    pub fn expansion(&self) -> Option<u32> {
        self.expansion
    }

    /// RedisBloom's stored flags: exact sizes and 64-bit hashes, and perhaps no scaling.
    pub fn flags(&self) -> u32 {
        EXACT_SIZE | WIDE_HASHES | if self.expansion.is_none() { NO_SCALING } else { 0 }
    }

    pub fn items(&self) -> u64 {
        self.layers.iter().map(Layer::items).sum()
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.contains_hashed(hashes_of(item))
    }

    fn contains_hashed(&self, hashes: (u64, u64)) -> bool {
        self.layers.iter().rev().any(|layer| layer.contains(hashes))
    }

    /// Returns false when the item seems to be there already.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, BloomError> {
        let hashes = hashes_of(item);
        if self.contains_hashed(hashes) {
            return Ok(false);
        }
        let layer = self.layer_with_room()?;
        layer.items += 1;
        layer.bytes.set_bits(layer.shape.positions(hashes));
        Ok(true)
    }

    fn layer_with_room(&mut self) -> Result<&mut Layer, BloomError> {
        let Layer { shape, items, .. } = self.layers[self.layers.len() - 1];
        if items >= shape.capacity {
            let expansion = self.expansion.ok_or(BloomError::Full)?;
            if self.layers.len() == MAX_LAYERS {
                return Err(BloomError::TooLarge);
            }
            let larger = Shape::new(shape.capacity.saturating_mul(expansion.into()), shape.error_rate / 2.0)?;
            self.layers.push(Layer::empty(larger));
        }
        Ok(self.layers.last_mut().expect("a filter has a layer"))
    }
}
