//! `cmsgpack`: MessagePack, without its binary and extension types, as in Redis.

use super::{Shape, shape_of};
use crate::MAX_NESTING;
use crate::raw::{Args, Index, Kind, Outcome, Raise, Stack};

/// A table that lies deeper is packed as nil, which is how cycles end.
const MAX_PACKED_DEPTH: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
/// Each of these is the first of a run of tags, whose numbers double in width.
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
/// Each of these holds a short length in its low bits.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;

pub fn push_msgpack(stack: &mut Stack<'_>) {
    let table = stack.new_table();
    stack.set_natives(
        table,
        &[
            ("pack", pack),
            ("unpack", |args, stack| unpack(args, stack, 0, 0)),
            ("unpack_one", |args, stack| unpack(args, stack, 1, args.integer_or(2, 0)?)),
            ("unpack_limit", |args, stack| unpack(args, stack, args.integer(2)?, args.integer_or(3, 0)?)),
        ],
    );
}

fn pack(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    if args.count() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut out = Vec::new();
    (1..=args.count()).try_for_each(|index| pack_value(stack, index, 0, &mut out))?;
    stack.return_bytes(&out)
}

fn pack_value(stack: &mut Stack<'_>, value: Index, depth: usize, out: &mut Vec<u8>) -> Outcome<()> {
    stack.check_memory(out.len())?;
    match stack.kind(value) {
        Kind::Boolean => out.push(if stack.is_true(value) { TRUE } else { FALSE }),
        Kind::Number => pack_number(stack.number(value), out),
        Kind::String => {
            let bytes = stack.bytes(value).unwrap_or_default();
            match bytes.len() {
                len @ ..32 => out.push(SHORT_STRING | len as u8),
                len => pack_unsigned(STRING_8, 1, len as u64, out),
            }
            out.extend_from_slice(bytes);
        }
        Kind::Table if depth < MAX_PACKED_DEPTH => {
            let Shape { field_count, last_position } = shape_of(stack, value)?;
            let len = last_position.filter(|&last| last as usize == field_count);
            let (short, long) = if len.is_some() { (SHORT_ARRAY, ARRAY_16) } else { (SHORT_MAP, MAP_16) };
            match field_count {
                ..16 => out.push(short | field_count as u8),
                _ => pack_unsigned(long, 2, field_count as u64, out),
            }
            let Some(len) = len else {
                return stack.for_each(value, |stack, key| {
                    pack_value(stack, key, depth + 1, out)?;
                    pack_value(stack, key + 1, depth + 1, out)
                });
            };
            for position in 1..=len {
                stack.push_item(value, position);
                pack_value(stack, stack.top(), depth + 1, out)?;
                stack.pop(1);
            }
        }
        _ => out.push(NIL),
    }
    Ok(())
}

fn pack_number(number: f64, out: &mut Vec<u8>) {
    let whole = number as i64;
    if whole as f64 != number || whole == i64::MAX {
        match f64::from(number as f32) == number {
            true => out.extend([FLOAT].into_iter().chain((number as f32).to_be_bytes())),
            false => out.extend([DOUBLE].into_iter().chain(number.to_be_bytes())),
        }
        return;
    }
    match whole {
        -32..128 => out.push(whole as u8),
        128.. => pack_unsigned(UNSIGNED_8, 1, whole as u64, out),
        _ => pack_wide(SIGNED_8, 1, whole as u64, 65 - whole.leading_ones(), out),
    }
}

fn pack_unsigned(first_tag: u8, first_width: u32, value: u64, out: &mut Vec<u8>) {
    pack_wide(first_tag, first_width, value, 64 - value.leading_zeros(), out);
}

/// Writes the narrowest of a run of forms that has room for so many bits.
fn pack_wide(first_tag: u8, first_width: u32, value: u64, bits: u32, out: &mut Vec<u8>) {
    let width = bits.div_ceil(8).next_power_of_two().max(first_width);
    out.push(first_tag + (width / first_width).ilog2() as u8);
    out.extend_from_slice(&value.to_be_bytes()[8 - width as usize..]);
}

/// With no limit and no offset it returns all values. Otherwise the next offset comes first, or -1.
fn unpack(args: Args<'_>, stack: &mut Stack<'_>, limit: i64, offset: i64) -> Outcome {
    let input = args.bytes(1)?;
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::message(format!("Invalid request to unpack with offset of {offset} and limit of {len}.")));
    }
    let mut rest = input
        .get(offset as usize..)
        .ok_or_else(|| Raise::message(format!("Start offset {offset} greater than input length {len}.")))?;
    let (takes_all, mut count) = (limit == 0 && offset == 0, 0);
    stack.push_nil();
    while !rest.is_empty() && (takes_all || count < limit) {
        unpack_value(stack, &mut rest, 0)?;
        count += 1;
    }
    stack.push_number(if rest.is_empty() { -1.0 } else { (len - rest.len()) as f64 });
    stack.replace(args.count() + 1);
    Ok(count as usize + usize::from(!takes_all))
}

fn take<'a>(rest: &mut &'a [u8], len: u64) -> Outcome<&'a [u8]> {
    rest.split_off(..len as usize).ok_or_else(|| Raise::message("Missing bytes in input."))
}

fn take_number(rest: &mut &[u8], width: u64) -> Outcome<u64> {
    Ok(take(rest, width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn unpack_value(stack: &mut Stack<'_>, rest: &mut &[u8], depth: usize) -> Outcome<()> {
    if depth > MAX_NESTING {
        return Err(Raise::message("Too many nested data structures in input."));
    }
    stack.reserve(3)?;
    stack.check_memory(0)?;
    let tag = take_number(rest, 1)? as u8;
    let mut length = |short: u8, long: u8, first_width: u64| match tag.checked_sub(long) {
        Some(step) => take_number(rest, first_width << step),
        None => Ok(u64::from(tag - short)),
    };
    match tag {
        NIL => stack.push_nil(),
        FALSE | TRUE => stack.push_boolean(tag == TRUE),
        ..SHORT_MAP | 0xe0.. => stack.push_number(tag as i8),
        FLOAT => stack.push_number(f32::from_bits(take_number(rest, 4)? as u32)),
        DOUBLE => stack.push_number(f64::from_bits(take_number(rest, 8)?)),
        UNSIGNED_8..SIGNED_8 => stack.push_number(take_number(rest, 1 << (tag - UNSIGNED_8))? as f64),
        SIGNED_8..=0xd3 => {
            let width = 1 << (tag - SIGNED_8);
            let unused_bits = 64 - 8 * width;
            stack.push_number(((take_number(rest, width)? << unused_bits) as i64 >> unused_bits) as f64);
        }
        SHORT_STRING..NIL | STRING_8..ARRAY_16 => {
            let len = length(SHORT_STRING, STRING_8, 1)?;
            stack.push_bytes(take(rest, len)?);
        }
        SHORT_ARRAY..SHORT_STRING | ARRAY_16..MAP_16 => {
            let (len, table) = (length(SHORT_ARRAY, ARRAY_16, 2)?, stack.new_table());
            for position in (1..=i32::MAX).take(len as usize) {
                unpack_value(stack, rest, depth + 1)?;
                stack.set_item(table, position);
            }
        }
        SHORT_MAP..SHORT_ARRAY | MAP_16..0xe0 => {
            let (len, table) = (length(SHORT_MAP, MAP_16, 2)?, stack.new_table());
            for _ in 0..len {
                unpack_value(stack, rest, depth + 1)?;
                unpack_value(stack, rest, depth + 1)?;
                stack.set(table)?;
            }
        }
        _ => return Err(Raise::message("Bad data format in input.")),
    }
    Ok(())
}
