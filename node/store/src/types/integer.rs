//! Integers that stand for their decimal text.

use std::ops::Deref;

pub use keyfleet_resp::parse_integer;

/// An integer's decimal text, held without an allocation.
#[derive(Clone, Copy, Debug)]
pub struct IntegerText {
    digits: [u8; 20],
    len: u8,
}

impl From<i64> for IntegerText {
    fn from(value: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(value).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Self { digits, len: text.len() as u8 }
    }
}

impl Deref for IntegerText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.digits[..self.len.into()]
    }
}
