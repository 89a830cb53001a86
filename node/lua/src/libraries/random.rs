//! `math.random`, on POSIX's 48-bit generator, so that a seed gives the numbers that it gives in
//! Redis, on every platform.

use crate::raw::{Args, GLOBALS, Outcome, Raise, Stack, UPVALUE};

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 11;
const FIRST_SEED: u32 = 0x1234_ABCD;
const MAX_DRAW: u64 = i32::MAX as u64;

/// Lua's `math`, with these two functions in the place of its own.
pub fn push_math(stack: &mut Stack<'_>) {
    stack.push_field(GLOBALS, "math");
    let (math, state) = (stack.top(), stack.new_table());
    stack.push_number(seeded(FIRST_SEED));
    stack.set_item(state, 1);
    stack.set_closures(math, &[("random", random), ("randomseed", randomseed)]);
}

/// The state, which a double holds exactly.
fn seeded(seed: u32) -> f64 {
    (u64::from(seed) << 16 | 0x330E) as f64
}

fn randomseed(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    stack.push_number(seeded(args.integer(1)? as u32));
    stack.set_item(UPVALUE, 1);
    Ok(0)
}

fn random(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    stack.push_item(UPVALUE, 1);
    let state = (stack.number(-1) as u64).wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) % (1 << 48);
    stack.push_number(state as f64);
    stack.set_item(UPVALUE, 1);
    let fraction = ((state >> 17) % MAX_DRAW) as f64 / MAX_DRAW as f64;
    let (low, high) = match args.count() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, args.number(1)?.trunc()),
        2 => (args.number(1)?.trunc(), args.number(2)?.trunc()),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(args.count(), "interval is empty"));
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}
