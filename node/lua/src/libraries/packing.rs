//! `struct`: values to and from the bytes of a C structure, as a format string describes them.

use crate::raw::{Args, Kind, Outcome, Raise, Stack};

const MAX_INTEGER_BYTES: usize = 32;
const NATURAL_ALIGN: usize = 8;

pub fn push_struct(stack: &mut Stack<'_>) {
    let table = stack.new_table();
    stack.set_natives(table, &[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero: all of a string to pack, or as many bytes as the value before says.
    Chars,
    /// Ends with a zero byte.
    Text,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    align: usize,
}

impl<'a> Format<'a> {
    fn new(args: Args<'a>) -> Outcome<Self> {
        Ok(Self { rest: args.bytes(1)?, is_big_endian: cfg!(target_endian = "big"), align: 1 })
    }

    /// The next field and its size.
    fn next_field(&mut self) -> Outcome<Option<(Field, usize)>> {
        while let Some(&letter) = self.rest.split_off_first().filter(|&&letter| letter != 0) {
            let integer = if letter.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            match letter {
                b' ' => {}
                b'<' | b'>' => self.is_big_endian = letter == b'>',
                b'!' => match self.number_or(NATURAL_ALIGN)? {
                    align if align.is_power_of_two() => self.align = align,
                    align => return Err(Raise::message(format!("alignment {align} is not a power of 2"))),
                },
                b'b' | b'B' => return Ok(Some((integer, 1))),
                b'h' | b'H' => return Ok(Some((integer, 2))),
                b'l' | b'L' | b'T' => return Ok(Some((integer, 8))),
                b'i' | b'I' => {
                    return match self.number_or(4)? {
                        size @ ..=MAX_INTEGER_BYTES => Ok(Some((integer, size))),
                        size => Err(Raise::message(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                        ))),
                    };
                }
                b'f' => return Ok(Some((Field::Float, 4))),
                b'd' => return Ok(Some((Field::Float, 8))),
                b'x' => return Ok(Some((Field::Padding, 1))),
                b'c' => return Ok(Some((Field::Chars, self.number_or(1)?))),
                b's' => return Ok(Some((Field::Text, 0))),
                _ => return Err(Raise::argument(1, format!("invalid format option '{}'", char::from(letter)))),
            }
        }
        Ok(None)
    }

    fn number_or(&mut self, default: usize) -> Outcome<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|number| number as usize).map_err(|_| Raise::message("integral size overflow"))
    }

    /// Where a field starts if the last one ended at `offset`.
    fn aligned(&self, offset: usize, field: Field, size: usize) -> usize {
        let unit = if field == Field::Chars { 1 } else { size.clamp(1, self.align) };
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }
}

fn pack(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let (mut format, mut out, mut index) = (Format::new(args)?, Vec::new(), 1);
    while let Some((field, size)) = format.next_field()? {
        stack.check_memory(out.len())?;
        let start = format.aligned(out.len(), field, size);
        out.resize(start, 0);
        index += i32::from(field != Field::Padding);
        let bits = match field {
            Field::Padding => 0,
            Field::Float if size == 4 => u64::from((args.number(index)? as f32).to_bits()),
            Field::Float => args.number(index)?.to_bits(),
            Field::Signed | Field::Unsigned => args.number(index)? as i128 as u64,
            Field::Chars | Field::Text => {
                let bytes = args.bytes(index)?;
                let used = if size == 0 { Some(bytes) } else { bytes.get(..size) };
                out.extend_from_slice(used.ok_or_else(|| Raise::argument(index, "string too short"))?);
                out.extend((field == Field::Text).then_some(0));
                continue;
            }
        };
        out.extend(bits.to_le_bytes());
        out.resize(start + size, 0);
        if format.is_big_endian {
            out[start..].reverse();
        }
    }
    stack.return_bytes(&out)
}

/// Returns the values, and then the position after them.
fn unpack(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let (mut format, data) = (Format::new(args)?, args.bytes(2)?);
    let mut offset = match args.integer_or(3, 1)? {
        position @ 1.. => position as usize - 1,
        _ => return Err(Raise::argument(3, "offset must be 1 or greater")),
    };
    while let Some((field, mut size)) = format.next_field()? {
        stack.reserve(2)?;
        stack.check_memory(0)?;
        offset = format.aligned(offset, field, size);
        let too_short = || Raise::argument(2, "data string too short");
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if field == Field::Text {
            size =
                rest.iter().position(|&byte| byte == 0).ok_or_else(|| Raise::message("unfinished string in data"))?;
        } else if field == Field::Chars && size == 0 {
            if stack.top() == args.count() || stack.kind(-1) != Kind::Number {
                return Err(Raise::message("format 'c0' needs a previous size"));
            }
            size = usize::try_from(stack.number(-1) as i64).map_err(|_| too_short())?;
            stack.pop(1);
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        let bits = || {
            let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
            if format.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) }
        };
        match field {
            Field::Padding => {}
            Field::Chars | Field::Text => stack.push_bytes(bytes),
            Field::Float if size == 4 => stack.push_number(f32::from_bits(bits() as u32)),
            Field::Float => stack.push_number(f64::from_bits(bits())),
            Field::Unsigned => stack.push_number(bits() as f64),
            Field::Signed => {
                let unused_bits = 64 - 8 * size.clamp(1, 8);
                stack.push_number(((bits() << unused_bits) as i64 >> unused_bits) as f64);
            }
        }
        offset += size + usize::from(field == Field::Text);
    }
    stack.push_number(offset as f64 + 1.0);
    Ok((stack.top() - args.count()) as usize)
}

fn size(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let (mut format, mut offset) = (Format::new(args)?, 0);
    while let Some((field, size)) = format.next_field()? {
        offset = match (field, size) {
            (Field::Text, _) => return Err(Raise::argument(1, "option 's' has no fixed size")),
            (Field::Chars, 0) => return Err(Raise::argument(1, "option 'c0' has no fixed size")),
            _ => format.aligned(offset, field, size) + size,
        };
    }
    stack.push_number(offset as f64);
    Ok(1)
}
