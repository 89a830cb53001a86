//! `bit`: operations on 32-bit integers, with the interface of LuaBitOp.

use crate::raw::{Args, Index, Outcome, Stack};

pub fn push_bit(stack: &mut Stack<'_>) {
    let table = stack.new_table();
    stack.set_natives(
        table,
        &[
            ("tobit", |args, stack| give(stack, word(args, 1)?)),
            ("bnot", |args, stack| give(stack, !word(args, 1)?)),
            ("bswap", |args, stack| give(stack, word(args, 1)?.swap_bytes())),
            ("band", |args, stack| fold(args, stack, |a, b| a & b)),
            ("bor", |args, stack| fold(args, stack, |a, b| a | b)),
            ("bxor", |args, stack| fold(args, stack, |a, b| a ^ b)),
            ("lshift", |args, stack| shift(args, stack, u32::wrapping_shl)),
            ("rshift", |args, stack| shift(args, stack, u32::wrapping_shr)),
            ("arshift", |args, stack| shift(args, stack, |word, by| (word as i32).wrapping_shr(by) as u32)),
            ("rol", |args, stack| shift(args, stack, u32::rotate_left)),
            ("ror", |args, stack| shift(args, stack, u32::rotate_right)),
            ("tohex", tohex),
        ],
    );
}

/// A number, rounded and taken modulo 2^32.
fn word(args: Args<'_>, index: Index) -> Outcome<u32> {
    // In the sum, the last bit of the mantissa is worth one, whatever the number's sign.
    const UNIT_MANTISSA: f64 = (3_u64 << 51) as f64;
    Ok((args.number(index)? + UNIT_MANTISSA).to_bits() as u32)
}

fn give(stack: &mut Stack<'_>, word: u32) -> Outcome {
    stack.push_number(word as i32);
    Ok(1)
}

fn fold(args: Args<'_>, stack: &mut Stack<'_>, combine: fn(u32, u32) -> u32) -> Outcome {
    give(
        stack,
        (2..=args.count()).try_fold(word(args, 1)?, |all, index| word(args, index).map(|next| combine(all, next)))?,
    )
}

fn shift(args: Args<'_>, stack: &mut Stack<'_>, apply: fn(u32, u32) -> u32) -> Outcome {
    give(stack, apply(word(args, 1)?, word(args, 2)?))
}

/// A negative number of digits asks for upper case.
fn tohex(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let (value, digits) = (word(args, 1)?, if args.count() < 2 { 8 } else { word(args, 2)? as i32 });
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.return_bytes(&text.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..])
}
