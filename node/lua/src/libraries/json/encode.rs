//! `cjson.encode`.

use super::{AS_NULL, Setting, expect_one_argument};
use crate::libraries::{Shape, shape_of};
use crate::raw::{Args, Index, Kind, Outcome, Raise, Stack};

pub fn encode(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    expect_one_argument(args)?;
    let (max_depth, precision) = (Setting::EncodeDepth.depth(stack), Setting::Precision.get(stack));
    let mut encoder = Encoder { out: Vec::with_capacity(256), max_depth, precision };
    encoder.value(stack, 1, 0)?;
    stack.return_bytes(&encoder.out)
}

struct Encoder {
    out: Vec<u8>,
    max_depth: usize,
    precision: i32,
}

fn refusal(kind: Kind, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack<'_>, value: Index, depth: usize) -> Outcome<()> {
        stack.check_memory(self.out.len())?;
        match stack.kind(value) {
            Kind::Nil | Kind::Null => self.out.extend_from_slice(b"null"),
            Kind::Boolean => self.out.extend_from_slice(if stack.is_true(value) { b"true" } else { b"false" }),
            Kind::Number => self.number(stack, value)?,
            Kind::String => self.string(stack, value)?,
            Kind::Table if depth >= self.max_depth => {
                return Err(Raise::message(format!("Cannot serialise, excessive nesting ({})", depth + 1)));
            }
            Kind::Table => match array_length(stack, value)? {
                Some(len) => self.array(stack, value, len, depth + 1)?,
                None => self.object(stack, value, depth + 1)?,
            },
            other => return Err(refusal(other, "type not supported")),
        }
        Ok(())
    }

    fn array(&mut self, stack: &mut Stack<'_>, table: Index, len: i32, depth: usize) -> Outcome<()> {
        for position in 1..=len {
            self.out.push(if position == 1 { b'[' } else { b',' });
            stack.push_item(table, position);
            self.value(stack, stack.top(), depth)?;
            stack.pop(1);
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack<'_>, table: Index, depth: usize) -> Outcome<()> {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each(table, |stack, key| {
            self.out.extend((self.out.len() > start).then_some(b','));
            match stack.kind(key) {
                Kind::String => self.string(stack, key)?,
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(stack, key)?;
                    self.out.push(b'"');
                }
                other => return Err(refusal(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, key + 1, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, stack: &Stack<'_>, index: Index) -> Outcome<()> {
        let mut rest = stack.bytes(index).unwrap_or_default();
        self.out.push(b'"');
        while let Some(at) = rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'/' | b'\\' | 0x7f)) {
            stack.check_memory(self.out.len())?;
            self.out.extend_from_slice(&rest[..at]);
            match rest[at] {
                0x08 => self.out.extend_from_slice(b"\\b"),
                0x0c => self.out.extend_from_slice(b"\\f"),
                b'\t' => self.out.extend_from_slice(b"\\t"),
                b'\n' => self.out.extend_from_slice(b"\\n"),
                b'\r' => self.out.extend_from_slice(b"\\r"),
                byte @ (b'"' | b'/' | b'\\') => self.out.extend_from_slice(&[b'\\', byte]),
                byte => self.out.extend_from_slice(format!("\\u{byte:04x}").as_bytes()),
            }
            rest = &rest[at + 1..];
        }
        self.out.extend_from_slice(rest);
        self.out.push(b'"');
        Ok(())
    }

    fn number(&mut self, stack: &mut Stack<'_>, index: Index) -> Outcome<()> {
        let number = stack.number(index);
        let whole = number as i64;
        if whole as f64 == number && (1..10_u64.pow(self.precision as u32)).contains(&whole.unsigned_abs()) {
            self.out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        } else if number.is_finite() {
            self.out.extend_from_slice(general_form(number, self.precision).as_bytes());
        } else {
            stack.reserve(1)?;
            self.out.extend_from_slice(match Setting::EncodesInvalid.get(stack) {
                0 => return Err(refusal(Kind::Number, "must not be NaN or Inf")),
                AS_NULL => b"null",
                _ if number.is_nan() => b"nan",
                _ if number < 0.0 => b"-inf",
                _ => b"inf",
            });
        }
        Ok(())
    }
}

/// `None` if the table is to be an object, as an empty one is.
fn array_length(stack: &mut Stack<'_>, table: Index) -> Outcome<Option<i32>> {
    let Shape { field_count, last_position: Some(len @ 1..) } = shape_of(stack, table)? else { return Ok(None) };
    if len as usize == field_count {
        return Ok(Some(len));
    }
    let ratio = Setting::SparseRatio.get(stack) as usize;
    if ratio == 0 || len as usize <= field_count * ratio || len <= Setting::SparseSafeLength.get(stack) {
        Ok(Some(len))
    } else if Setting::ConvertsSparse.get(stack) != 0 {
        Ok(None)
    } else {
        Err(refusal(Kind::Table, "excessively sparse array"))
    }
}

/// What C's `%.*g` gives.
fn general_form(number: f64, precision: i32) -> String {
    let without_zeroes = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    match exponent.parse().unwrap_or(0) {
        exponent if (-4..precision).contains(&exponent) => {
            without_zeroes(&format!("{number:.*}", (precision - 1 - exponent) as usize))
        }
        exponent => format!("{}e{exponent:+03}", without_zeroes(mantissa)),
    }
}
