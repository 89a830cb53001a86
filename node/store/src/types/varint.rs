//! Unsigned numbers in seven-bit groups, lowest first. A set top bit means that more follow.

pub fn size(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

pub fn bytes(mut value: u64) -> impl Iterator<Item = u8> {
    (0..size(value)).map(move |_| {
        let low = value as u8 & 0x7f;
        value >>= 7;
        if value == 0 { low } else { low | 0x80 }
    })
}

/// Reads a number that [`bytes`] made, and returns it with its size.
#[inline]
pub fn decode<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> (u64, usize) {
    let (mut value, mut size) = (0, 0);
    for &byte in bytes {
        value |= u64::from(byte & 0x7f) << (7 * size);
        size += 1;
        if byte < 0x80 {
            break;
        }
    }
    (value, size)
}

/// Takes a number off the front of `input`.
#[inline]
pub fn take(input: &mut &[u8]) -> u64 {
    let (value, size) = match input.first() {
        Some(&byte) if byte < 0x80 => (byte.into(), 1),
        _ => decode(*input),
    };
    *input = &input[size..];
    value
}

/// Takes a string that follows its length off the front of `input`.
#[inline]
pub fn take_prefixed<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let len = take(input) as usize;
    let (string, rest) = input.split_at(len);
    *input = rest;
    string
}

pub fn prefixed_size(string: &[u8]) -> usize {
    size(string.len() as u64) + string.len()
}

/// Writes the length and the string at the start of `target`, and returns the bytes used.
#[inline]
pub fn write_prefixed(target: &mut [u8], string: &[u8]) -> usize {
    let mut at = 0;
    for byte in bytes(string.len() as u64) {
        target[at] = byte;
        at += 1;
    }
    target[at..at + string.len()].copy_from_slice(string);
    at + string.len()
}

pub fn push_prefixed(target: &mut Vec<u8>, string: &[u8]) {
    target.extend(bytes(string.len() as u64));
    target.extend_from_slice(string);
}
