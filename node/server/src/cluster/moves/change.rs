//! An effect, with what a move must know of it.

use keyfleet_cluster::{Slot, key_slot};
use keyfleet_engine::data::effects::Effect;
use keyfleet_engine::prelude::*;
use keyfleet_engine::table::{Begin, Table};

pub struct Change<'a> {
    pub effect: &'a Effect,
    /// The command has its own name here, since the target may not have renamed it as this node has.
    pub words: Vec<&'a [u8]>,
    pub keys: Vec<&'a [u8]>,
    pub slot: Slot,
    /// As SORT does through its patterns.
    pub reads_unnamed_keys: bool,
}

impl<'a> Change<'a> {
    /// `None` for an effect that changes no key.
    pub fn of(effect: &'a Effect, table: &Table) -> Outcome<Option<Self>> {
        let mut words: Vec<_> = effect.iter().map(|word| word.as_slice()).collect();
        let command = table.resolve_effect(&words)?;
        if command.keys.is_empty() || command.flags.contains(PUBSUB) {
            return Ok(None);
        }
        let positions = command.takes(words.len()).then(|| command.key_positions(&words)).flatten().unwrap_or_default();
        let keys: Vec<_> = positions.iter().map(|&(index, _)| words[index]).collect();
        let mut slots = keys.iter().map(|key| key_slot(key));
        let slot = slots.next().filter(|first| slots.all(|other| other == *first));
        let slot = slot.ok_or_else(|| error!("the keys of '{}' are not in one slot", command.full_name))?;
        words[0] = command.parent.map_or(command, |parent| table.all()[parent]).name.as_bytes();
        let reads_unnamed_keys = command.keys.iter().any(|spec| matches!(spec.begin, Begin::Unknown));
        Ok(Some(Self { effect, words, keys, slot, reads_unnamed_keys }))
    }
}
