//! Integers that stand for their decimal text.

use std::ops::Deref;

/// Parses `text` only if printing the number gives the same bytes back.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let digits = text.strip_prefix(b"-").unwrap_or(text);
    if !matches!(digits.first(), Some(b'1'..=b'9')) || digits.len() > 19 {
        return (text == b"0").then_some(0);
    }
    let magnitude = digits
        .iter()
        .try_fold(0u64, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0')))?;
    if digits.len() < text.len() { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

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
