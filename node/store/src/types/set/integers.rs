//! A small set of integers, sorted, all as wide as the widest.
//!
//! ```text
//! | width: 2, 4 or 8 | little-endian integer | ... |
//! ```

use crate::prefetch::prefetch_bytes;
use crate::relocation::{Judge, relocate_bytes};

#[derive(Clone, Debug, Default)]
pub struct Integers(Box<[u8]>);

fn width_of(value: i64) -> usize {
    match value {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

impl Integers {
    fn width(&self) -> usize {
        self.0.first().map_or(2, |&width| width.into())
    }

    fn body(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.body().len() >> self.width().trailing_zeros()
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_bytes(&self.0);
    }

    pub fn relocate(&mut self, judge: Judge<'_>) {
        relocate_bytes(&mut self.0, judge);
    }

    pub fn memory_usage(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, index: usize) -> i64 {
        match self.width() {
            2 => i16::from_le_bytes(self.body().as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(self.body().as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(self.body().as_chunks().0[index]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    fn search(&self, value: i64) -> Result<usize, usize> {
        fn search_by<const N: usize>(body: &[u8], value: i64, decode: impl Fn([u8; N]) -> i64) -> Result<usize, usize> {
            body.as_chunks().0.binary_search_by_key(&value, |bytes| decode(*bytes))
        }
        match self.width() {
            2 => search_by(self.body(), value, |bytes| i16::from_le_bytes(bytes).into()),
            4 => search_by(self.body(), value, |bytes| i32::from_le_bytes(bytes).into()),
            _ => search_by(self.body(), value, i64::from_le_bytes),
        }
    }

    pub fn contains(&self, value: i64) -> bool {
        self.search(value).is_ok()
    }

    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else { return false };
        let width = self.width().max(width_of(value));
        let mut bytes = if self.0.first() == Some(&(width as u8)) {
            std::mem::take(&mut self.0).into_vec()
        } else {
            let widened = self.iter().flat_map(|old| old.to_le_bytes().into_iter().take(width));
            std::iter::once(width as u8).chain(widened).collect()
        };
        let at = 1 + index * width;
        bytes.reserve_exact(width);
        bytes.splice(at..at, value.to_le_bytes().into_iter().take(width));
        self.0 = bytes.into_boxed_slice();
        true
    }

    pub fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else { return false };
        let width = self.width();
        let mut bytes = std::mem::take(&mut self.0).into_vec();
        bytes.drain(1 + index * width..1 + (index + 1) * width);
        self.0 = bytes.into_boxed_slice();
        true
    }
}
