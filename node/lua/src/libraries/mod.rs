//! The libraries that Redis adds to Lua. Each `push_` function pushes one library's table.

mod bit;
mod json;
mod msgpack;
mod packing;
mod random;

pub use bit::push_bit;
pub use json::push_json;
pub use msgpack::push_msgpack;
pub use packing::push_struct;
pub use random::push_math;

use crate::raw::{Index, Kind, Outcome, Stack};

/// What decides whether a table is written as an array.
struct Shape {
    field_count: usize,
    /// The highest key, if every key is a positive integer.
    last_position: Option<i32>,
}

fn shape_of(stack: &mut Stack<'_>, table: Index) -> Outcome<Shape> {
    let mut shape = Shape { field_count: 0, last_position: Some(0) };
    stack.for_each(table, |stack, key| {
        shape.field_count += 1;
        shape.last_position = shape.last_position.and_then(|last| {
            let number = (stack.kind(key) == Kind::Number).then(|| stack.number(key))?;
            (number >= 1.0 && f64::from(number as i32) == number).then(|| last.max(number as i32))
        });
        Ok(())
    })?;
    Ok(shape)
}
