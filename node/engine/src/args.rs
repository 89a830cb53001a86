//! Reading a command's arguments, with Redis's errors.

use std::borrow::Cow;
use std::ops::{Deref, RangeInclusive};

use keyfleet_resp::{parse_double, parse_integer};

use crate::{Error, Outcome, error};

pub use keyfleet_table::Args;

const MAX_KEYWORD_BYTES: usize = 31;
const MAX_SHOWN_BYTES: usize = 128;

/// An argument in upper case, to match against: `match &*keyword(arg) { b"NX" => ... }`.
pub struct Keyword([u8; MAX_KEYWORD_BYTES], u8);

/// An argument too long to be a keyword becomes the empty one.
#[inline]
pub fn keyword(arg: &[u8]) -> Keyword {
    let mut bytes = [0; MAX_KEYWORD_BYTES];
    let Some(used) = bytes.get_mut(..arg.len()) else {
        return Keyword(bytes, 0);
    };
    used.copy_from_slice(arg);
    bytes.make_ascii_uppercase();
    Keyword(bytes, arg.len() as u8)
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0[..usize::from(self.1)]
    }
}

/// The start of an argument, for an error message.
pub fn shown(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(MAX_SHOWN_BYTES)])
}

pub fn to_owned(args: Args<'_>) -> Vec<Vec<u8>> {
    args.iter().map(|arg| arg.to_vec()).collect()
}

pub fn borrowed(args: &[Vec<u8>]) -> keyfleet_resp::Arguments<'_> {
    args.iter().map(Vec::as_slice).collect()
}

#[inline]
pub fn integer(arg: &[u8]) -> Outcome<i64> {
    parse_integer(arg).ok_or(Error::NOT_INTEGER)
}

pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let value = Some(integer(arg)?).filter(|value| range.contains(value));
    value.ok_or_else(|| error!("ERR value is out of range, value must between {} and {}", range.start(), range.end()))
}

/// An integer in a range, with one error for everything else.
pub fn integer_or(arg: &[u8], range: RangeInclusive<i64>, error: &'static str) -> Outcome<i64> {
    parse_integer(arg).filter(|value| range.contains(value)).ok_or(Error::new(error))
}

/// An integer that is not negative.
pub fn count(arg: &[u8]) -> Outcome<usize> {
    Ok(integer_or(arg, 0..=i64::MAX, "ERR value is out of range, must be positive")? as usize)
}

pub fn double(arg: &[u8]) -> Outcome<f64> {
    parse_double(arg).ok_or(Error::NOT_FLOAT)
}

/// The time at which a wait of so many seconds ends. `None` is never.
pub fn deadline_in_seconds(arg: &[u8], now_ms: i64) -> Outcome<Option<i64>> {
    let seconds = parse_double(arg).ok_or(Error::new("ERR timeout is not a float or out of range"))?;
    deadline((seconds * 1000.0).ceil() as i64, now_ms)
}

/// The time at which a wait of so many milliseconds ends. `None` is never.
pub fn deadline_in_ms(arg: &[u8], now_ms: i64) -> Outcome<Option<i64>> {
    deadline(parse_integer(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))?, now_ms)
}

fn deadline(wait_ms: i64, now_ms: i64) -> Outcome<Option<i64>> {
    match wait_ms {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        _ => wait_ms.checked_add(now_ms).map(Some).ok_or(Error::new("ERR timeout is out of range")),
    }
}
