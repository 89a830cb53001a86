//! The engine's command table. It feeds dispatch, COMMAND, ACL, slot routing, prefetch and the reference.
//!
//! All that describes a command is in `keyfleet-table`. This module adds the handlers and the error replies.

mod handler;

use std::ops::{Deref, DerefMut};

pub use handler::{Call, DataHandler, EngineHandler, Handler, HostHandler, WithHandler};
pub use keyfleet_table::{Begin, Categories, CategoryNames, Find, Group, KeyPositions, KeySpec, flags, tips};

use crate::args::{Args, shown};
use crate::{Error, Outcome, commands, error};

pub type Spec = keyfleet_table::Spec<Handler>;
pub type Command = keyfleet_table::Command<Handler>;

/// It can be made and read without an engine.
#[derive(Clone)]
pub struct Table(keyfleet_table::Table<Handler>);

impl Table {
    /// The engine's own rows, those of other crates' types, and the host's. A sentinel has few of the first two.
    pub fn new(module_rows: Vec<Spec>, host_rows: Vec<Spec>, is_sentinel: bool) -> Self {
        let mut specs = commands::all();
        specs.extend(module_rows);
        // A sentinel knows every category, so that it takes the same ACL rules as its servers.
        let category_names = CategoryNames::of(&specs);
        if is_sentinel {
            commands::keep_for_sentinel(&mut specs);
        }
        specs.extend(host_rows);
        Self(keyfleet_table::Table::new(specs, category_names))
    }

    /// The command or subcommand that a request asks for. Its arity is not checked.
    #[inline(always)]
    pub fn resolve(&self, args: Args<'_>) -> Outcome<&'static Command> {
        self.find(args).ok_or_else(|| self.unknown(args))
    }

    /// Like [`Self::resolve`], for an effect, whose command may have been renamed.
    pub fn resolve_effect(&self, args: Args<'_>) -> Outcome<&'static Command> {
        self.find_effect(args).ok_or_else(|| self.unknown(args))
    }

    #[cold]
    fn unknown(&self, args: Args<'_>) -> Error {
        match self.get(args[0]) {
            Some(_) => {
                error!("ERR unknown subcommand '{}'. Try {} HELP.", shown(args[1]), shown(args[0]).to_uppercase())
            }
            None => unknown_command(args),
        }
    }
}

impl Deref for Table {
    type Target = keyfleet_table::Table<Handler>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Table {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

fn unknown_command(args: Args<'_>) -> Error {
    const MAX_LISTED_BYTES: usize = 128;
    let mut listed = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = MAX_LISTED_BYTES.checked_sub(listed.len()) else { break };
        listed += &format!("'{}' ", shown(&arg[..arg.len().min(room)]));
    }
    error!("ERR unknown command '{}', with args beginning with: {listed}", shown(args[0]))
}
