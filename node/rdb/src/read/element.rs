//! What Redis's packed containers hold: strings, and integers that stand for their text.

use std::ops::Deref;

use keyfleet_store::types::{IntegerText, parse_integer};

use crate::error::{Cause, Result};

#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64, IntegerText),
}

/// Splits a container into its elements, having checked all of it.
pub type Parser = for<'a> fn(&'a [u8]) -> Result<Vec<Element<'a>>>;

impl Element<'_> {
    pub fn of_integer(number: i64) -> Self {
        Self::Integer(number, number.into())
    }

    /// A signed little-endian integer of one to eight bytes.
    pub fn of_le_bytes(bytes: &[u8]) -> Self {
        let mut high = [0; 8];
        high[8 - bytes.len()..].copy_from_slice(bytes);
        Self::of_integer(i64::from_le_bytes(high) >> (64 - 8 * bytes.len()))
    }

    pub fn integer(&self) -> Result<i64> {
        match self {
            Self::Integer(number, _) => Ok(*number),
            Self::Bytes(text) => parse_integer(text).ok_or(Cause::Damaged("text stands where an integer belongs")),
        }
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(_, text) => text,
        }
    }
}

/// The unread part of a container.
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Cause::Damaged("an element runs past the end of its container"))
    }

    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// An unsigned little-endian number of `width` bytes.
    pub fn number(&mut self, width: usize) -> Result<usize> {
        Ok(self.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    pub fn string(&mut self, len: usize) -> Result<Element<'a>> {
        self.take(len).map(Element::Bytes)
    }

    pub fn integer(&mut self, width: usize) -> Result<Element<'a>> {
        self.take(width).map(Element::of_le_bytes)
    }

    /// Whether only the end mark is left.
    pub fn is_at_end_mark(&self) -> bool {
        self.0 == [0xff]
    }
}
