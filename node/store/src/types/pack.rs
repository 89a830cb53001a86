//! A short sequence of strings in one allocation of exactly their size.
//!
//! ```text
//! | mark: 1 bit, count: 31 bits | length | bytes | length | bytes | ...
//! ```
//!
//! Lengths are varints. Small hashes, sets and sorted sets are by far the most numerous values
//! and are only searched forwards, so they pay one byte a string and keep no spare room.

use std::ops::Range;

use super::varint;
use crate::prefetch::prefetch_bytes;
use crate::relocation::{Judge, relocate_bytes};

const HEADER_BYTES: usize = 4;
const MARK: u32 = 1 << 31;

#[derive(Clone, Debug, Default)]
pub struct Pack(Box<[u8]>);

impl Pack {
    fn header(&self) -> u32 {
        self.0.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    pub fn len(&self) -> usize {
        (self.header() & !MARK) as usize
    }

    /// One bit that the owner chose when it built the pack.
    pub fn is_marked(&self) -> bool {
        self.header() & MARK != 0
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

    pub fn iter(&self) -> Strings<'_> {
        let rest = self.0.get(HEADER_BYTES..).unwrap_or_default();
        Strings { rest, end: rest.len() }
    }

    /// Finds the record of `stride` strings that starts with `key`. Returns the strings from there on.
    #[inline]
    pub fn find(&self, key: &[u8], stride: usize) -> Option<Strings<'_>> {
        let mut strings = self.iter();
        loop {
            let record = strings.clone();
            let candidate = strings.next()?;
            // Names in one collection tend to share their start, so the last byte decides sooner.
            if candidate.last() == key.last() && candidate == key {
                return Some(record);
            }
            strings.pass(stride - 1);
        }
    }

    /// Removes the record of `stride` strings that starts with `key`.
    pub fn remove(&mut self, key: &[u8], stride: usize) -> bool {
        let Some(record) = self.find(key, stride) else { return false };
        self.splice(record.span(stride), stride, &[]);
        true
    }

    pub fn append(&mut self, strings: &[&[u8]]) {
        let end = self.iter().end;
        self.splice(end..end, 0, strings);
    }

    /// Replaces the `removed` strings that lie between two offsets.
    pub fn splice(&mut self, offsets: Range<usize>, removed: usize, strings: &[&[u8]]) {
        let header = self.header() - removed as u32 + strings.len() as u32;
        let added: usize = strings.iter().map(|string| varint::prefixed_size(string)).sum();
        let mut bytes = std::mem::take(&mut self.0).into_vec();
        let old_len = bytes.len().max(HEADER_BYTES);
        let new_len = old_len - offsets.len() + added;
        if new_len > bytes.len() {
            bytes.reserve_exact(new_len - bytes.len());
            bytes.resize(new_len, 0);
        }
        let mut at = HEADER_BYTES + offsets.start;
        if added != offsets.len() {
            bytes.copy_within(HEADER_BYTES + offsets.end..old_len, at + added);
        }
        bytes.truncate(new_len);
        for string in strings {
            at += varint::write_prefixed(&mut bytes[at..], string);
        }
        bytes[..HEADER_BYTES].copy_from_slice(&header.to_le_bytes());
        self.0 = bytes.into_boxed_slice();
    }

    /// Whether two records of `stride` strings start with the same string.
    pub fn has_duplicate_keys(&self, stride: usize) -> bool {
        let mut keys: Vec<&[u8]> = self.iter().step_by(stride).collect();
        keys.sort_unstable();
        keys.windows(2).any(|pair| pair[0] == pair[1])
    }
}

#[derive(Clone, Debug)]
pub struct Strings<'a> {
    rest: &'a [u8],
    end: usize,
}

impl Strings<'_> {
    /// Where the next string starts, as [`Pack::splice`] counts.
    pub fn offset(&self) -> usize {
        self.end - self.rest.len()
    }

    /// The offsets around the next `count` strings.
    pub fn span(mut self, count: usize) -> Range<usize> {
        let start = self.offset();
        self.pass(count);
        start..self.offset()
    }

    #[inline]
    pub fn pass(&mut self, count: usize) {
        for _ in 0..count {
            self.next();
        }
    }
}

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        (!self.rest.is_empty()).then(|| varint::take_prefixed(&mut self.rest))
    }
}

/// Makes a pack without reallocating it for each string.
#[derive(Debug)]
pub struct PackBuilder {
    bytes: Vec<u8>,
    count: u32,
}

impl Default for PackBuilder {
    fn default() -> Self {
        let mut bytes = Vec::with_capacity(256);
        bytes.resize(HEADER_BYTES, 0);
        Self { bytes, count: 0 }
    }
}

impl PackBuilder {
    pub fn len(&self) -> usize {
        self.count as usize
    }

    pub fn extend<'a>(&mut self, strings: impl IntoIterator<Item = &'a [u8]>) {
        for string in strings {
            varint::push_prefixed(&mut self.bytes, string);
            self.count += 1;
        }
    }

    pub fn finish(mut self, marked: bool) -> Pack {
        let header = if marked { self.count | MARK } else { self.count };
        self.bytes[..HEADER_BYTES].copy_from_slice(&header.to_le_bytes());
        // A copy, because shrinking in place can leave the pack in too large a size class.
        Pack(self.bytes.as_slice().into())
    }
}
