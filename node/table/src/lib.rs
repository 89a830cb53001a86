//! The command table: each command's name, arity, flags, key positions, categories and docs. It knows
//! no command, and nothing of how one runs.
//!
//! A row carries a handler of some type `H`, which only its owner can call. Code that routes or splits
//! requests takes a [`Table`] of any `H`, and so needs no engine.
//!
//! - [`Spec`] is one row, as it is declared.
//! - [`Table`] finds the [`Command`] that a request names.
//! - [`KeySpec`] says where a command's keys are among its arguments.

mod categories;
pub mod flags;
mod keys;
mod short_name;
mod spec;
mod table;
pub mod tips;

pub use categories::{Categories, CategoryNames, Group};
pub use keys::{Begin, Find, KeyPositions, KeySpec};
pub use spec::{RowHandler, Spec};
pub use table::{Command, Table};

/// A request's words. The first is the command's name.
pub type Args<'a> = &'a [&'a [u8]];
