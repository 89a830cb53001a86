//! Numbers as Redis reads and writes them.

use std::ops::Deref;

use smallvec::SmallVec;

/// Accepts only the text that printing the number would give: no `+`, spaces or leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (is_negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if digits.len() > 19 || digits.first().is_none_or(|&first| first == b'0') {
        return None;
    }
    let mut magnitude = 0_u64;
    for &digit in digits {
        magnitude = magnitude * 10 + u64::from(char::from(digit).to_digit(10)?);
    }
    if is_negative { 0_i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Accepts what C's `strtod` does, hexadecimal included, but not NaN, leading spaces, or a number
/// too large or too small to hold.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if let Some(hex) = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
        return parse_hexadecimal(hex).map(|value| if text.starts_with('-') { -value } else { value });
    }
    let value: f64 = text.parse().ok()?;
    let overflowed = value.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let underflowed = value == 0.0 && unsigned.split(['e', 'E']).next()?.contains(|c| ('1'..='9').contains(&c));
    (!value.is_nan() && !overflowed && !underflowed).then_some(value)
}

fn parse_hexadecimal(text: &str) -> Option<f64> {
    let (digits, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mantissa =
        whole.chars().chain(fraction.chars()).try_fold(0.0, |sum, c| Some(sum * 16.0 + f64::from(c.to_digit(16)?)))?;
    let exponent = exponent.parse::<i32>().ok()?.checked_sub(i32::try_from(fraction.len()).ok()?.checked_mul(4)?)?;
    let value = mantissa * 2_f64.powi(exponent);
    (value.is_finite() && (value != 0.0 || mantissa == 0.0)).then_some(value)
}

/// The shortest text that reads back as the same double, in the notation that Redis chooses.
pub struct DoubleText(SmallVec<[u8; 32]>);

impl From<f64> for DoubleText {
    fn from(value: f64) -> Self {
        const LARGEST_PLAIN_INTEGER: f64 = (i64::MAX / 2) as f64;
        let mut text = SmallVec::new();
        if value.is_sign_negative() && !value.is_nan() {
            text.push(b'-');
        }
        let magnitude = value.abs();
        if !value.is_finite() {
            text.extend_from_slice(if value.is_nan() { b"nan" } else { b"inf" });
        } else if magnitude <= LARGEST_PLAIN_INTEGER && magnitude as i64 as f64 == magnitude {
            text.extend_from_slice(itoa::Buffer::new().format(magnitude as i64).as_bytes());
        } else {
            let (digits, point) = shortest_digits(magnitude);
            write_digits(&mut text, &digits, point);
        }
        Self(text)
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// The significant digits of a positive number, and how many places after their start the point is.
fn shortest_digits(value: f64) -> (SmallVec<[u8; 32]>, i32) {
    let mut buffer = ryu::Buffer::new();
    let printed = buffer.format_finite(value);
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let mut point = mantissa.find('.').unwrap_or(mantissa.len()) as i32 + exponent.parse().unwrap_or(0);
    let mut digits = SmallVec::new();
    for digit in mantissa.bytes().filter(|&byte| byte != b'.') {
        if digit == b'0' && digits.is_empty() {
            point -= 1;
        } else {
            digits.push(digit);
        }
    }
    while digits.last() == Some(&b'0') {
        digits.pop();
    }
    (digits, point)
}

fn write_digits(text: &mut SmallVec<[u8; 32]>, digits: &[u8], point: i32) {
    let zeros = |count: i32| std::iter::repeat_n(b'0', count as usize);
    let (trailing_zeros, exponent) = (point - digits.len() as i32, point - 1);
    if (0..8).contains(&trailing_zeros) {
        text.extend(digits.iter().copied().chain(zeros(trailing_zeros)));
    } else if trailing_zeros < 0 && (trailing_zeros > -7 || exponent.abs() < 4) {
        let (whole, fraction) = digits.split_at(point.max(0) as usize);
        text.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        text.push(b'.');
        text.extend(zeros((-point).max(0)).chain(fraction.iter().copied()));
    } else {
        text.push(digits[0]);
        if digits.len() > 1 {
            text.push(b'.');
            text.extend_from_slice(&digits[1..]);
        }
        text.extend_from_slice(if exponent < 0 { b"e-" } else { b"e+" });
        text.extend_from_slice(itoa::Buffer::new().format(exponent.abs()).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_parse() {
        for value in [0, -1, 42, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "99999999999999999999"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_parse_as_in_redis() {
        for (text, value) in [("1.5", 1.5), ("+inf", f64::INFINITY), (".5", 0.5), ("-0x1.8p1", -3.0), ("0e9", 0.0)] {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text}");
        }
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "abc"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_print_as_in_redis() {
        let texts =
            ["0", "-0", "3", "-1.5", "0.1", "0.000001", "1e-7", "1e+22", "1.2345e+30", "1.23451234567e+4", "-inf"];
        for text in texts {
            assert_eq!(*DoubleText::from(text.parse::<f64>().unwrap()), *text.as_bytes(), "{text}");
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for value in (0..20_000).map(|_| f64::from_bits(rng.u64(..))).filter(|value| !value.is_nan()) {
            assert_eq!(parse_double(&DoubleText::from(value)), Some(value));
        }
    }
}
