//! `cjson`: JSON, with the interface, settings and messages of Lua CJSON 2.1.0.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::raw::{Args, Index, Kind, Outcome, Raise, Stack, UPVALUE};

/// The functions of one `cjson` table share a table of numbers, in this order.
#[derive(Clone, Copy)]
enum Setting {
    ConvertsSparse = 1,
    SparseRatio,
    SparseSafeLength,
    EncodeDepth,
    DecodeDepth,
    Precision,
    /// Accepted, though no buffer is kept either way.
    KeepsBuffer,
    /// Off, on, or as null.
    EncodesInvalid,
    DecodesInvalid,
}

const DEFAULTS: [i32; 9] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1];
const SWITCH: &[&str] = &["off", "on"];
const SWITCH_OR_NULL: &[&str] = &["off", "on", "null"];
const AS_NULL: i32 = 2;

pub fn push_json(stack: &mut Stack<'_>) {
    use Setting::*;
    let (table, settings) = (stack.new_table(), stack.new_table());
    for (position, value) in (1..).zip(DEFAULTS) {
        stack.push_number(value);
        stack.set_item(settings, position);
    }
    stack.set_closures(
        table,
        &[
            ("encode", encode::encode),
            ("decode", decode::decode),
            ("encode_sparse_array", |args, stack| {
                Ok(ConvertsSparse.choose(args, stack, SWITCH)?
                    + SparseRatio.adjust(args, stack, 2, 0..=i32::MAX)?
                    + SparseSafeLength.adjust(args, stack, 3, 0..=i32::MAX)?)
            }),
            ("encode_max_depth", |args, stack| EncodeDepth.adjust(args, stack, 1, 1..=i32::MAX)),
            ("decode_max_depth", |args, stack| DecodeDepth.adjust(args, stack, 1, 1..=i32::MAX)),
            ("encode_number_precision", |args, stack| Precision.adjust(args, stack, 1, 1..=14)),
            ("encode_keep_buffer", |args, stack| KeepsBuffer.choose(args, stack, SWITCH)),
            ("encode_invalid_numbers", |args, stack| EncodesInvalid.choose(args, stack, SWITCH_OR_NULL)),
            ("decode_invalid_numbers", |args, stack| DecodesInvalid.choose(args, stack, SWITCH)),
            ("new", |_, stack| {
                stack.check_memory(0)?;
                push_json(stack);
                Ok(1)
            }),
        ],
    );
    stack.push_null();
    stack.set_field(table, "null");
    for (name, value) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_bytes(value);
        stack.set_field(table, name);
    }
}

impl Setting {
    fn get(self, stack: &mut Stack<'_>) -> i32 {
        stack.push_item(UPVALUE, self as i32);
        let value = stack.number(-1) as i32;
        stack.pop(1);
        value
    }

    fn set(self, stack: &mut Stack<'_>, value: i32) {
        stack.push_number(value);
        stack.set_item(UPVALUE, self as i32);
    }

    /// Takes a number from an argument, if it is given, and pushes the setting.
    fn adjust(self, args: Args<'_>, stack: &mut Stack<'_>, index: Index, range: RangeInclusive<i32>) -> Outcome {
        if args.is_given(index) {
            let value = i32::try_from(args.integer(index)?).ok().filter(|value| range.contains(value));
            let refusal =
                || Raise::argument(index, format!("expected integer between {} and {}", range.start(), range.end()));
            self.set(stack, value.ok_or_else(refusal)?);
        }
        stack.push_item(UPVALUE, self as i32);
        Ok(1)
    }

    /// Takes a boolean or a word from the first argument, if it is given, and pushes the setting.
    fn choose(self, args: Args<'_>, stack: &mut Stack<'_>, words: &[&str]) -> Outcome {
        if args.kind(1) == Kind::Boolean {
            self.set(stack, stack.is_true(1).into());
        } else if args.is_given(1) {
            let word = String::from_utf8_lossy(args.bytes(1)?);
            let position = words.iter().position(|known| *known == word);
            self.set(stack, position.ok_or_else(|| Raise::argument(1, format!("invalid option '{word}'")))? as i32);
        }
        match self.get(stack) {
            AS_NULL => stack.push_bytes("null"),
            value => stack.push_boolean(value != 0),
        }
        Ok(1)
    }

    fn depth(self, stack: &mut Stack<'_>) -> usize {
        (self.get(stack) as usize).min(crate::MAX_NESTING)
    }
}

fn expect_one_argument(args: Args<'_>) -> Outcome<()> {
    if args.count() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}
