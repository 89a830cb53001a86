//! An effect, with what a move must know of it.

use std::sync::Arc;

use keyfleet_cluster::Slot;
use keyfleet_engine::prelude::*;
use keyfleet_engine::table::{Begin, Table};
use keyfleet_log::Request;

pub struct Change<'a> {
    /// The buffers of its large words.
    pub large: Vec<Arc<Vec<u8>>>,
    /// The command has its own name here, since the target may not have renamed it as this node has.
    pub words: Vec<&'a [u8]>,
    pub keys: Vec<&'a [u8]>,
    pub slot: Slot,
    /// As SORT does through its patterns.
    pub reads_unnamed_keys: bool,
}

impl<'a> Change<'a> {
    pub fn of(Request { mut words, large }: Request<'a>, slot: keyfleet_log::Slot, table: &Table) -> Outcome<Self> {
        let command = table.resolve_effect(&words)?;
        let keyfleet_log::Slot::One(slot) = slot else {
            return Err(error!("the keys of '{}' are not in one slot", command.full_name));
        };
        let positions = command.key_positions(&words).unwrap_or_default();
        let keys: Vec<_> = positions.iter().map(|&(index, _)| words[index]).collect();
        words[0] = command.parent.map_or(command, |parent| table.all()[parent]).name.as_bytes();
        let reads_unnamed_keys = command.keys.iter().any(|spec| matches!(spec.begin, Begin::Unknown));
        Ok(Self { large, words, keys, slot, reads_unnamed_keys })
    }
}
