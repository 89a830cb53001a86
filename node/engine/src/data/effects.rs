//! Effects: each write in a form that gives the same result wherever it is replayed. They go into the log.

use std::sync::Arc;

use keyfleet_log::{Audience, Cursor, Effect, Log, Record, Slot};
use keyfleet_store::{Keyspace, SlotFunction};
use smallvec::SmallVec;

use crate::Engine;
use crate::args::Args;
use crate::table::Table;
use crate::table::flags::PUBSUB;

pub struct Effects {
    pub(crate) log: Log,
    /// A script can narrow where its effects go.
    pub(crate) targets: Audience,
    /// The large arguments of the running request. Values and effects share them, and copy nothing.
    pub(crate) large_arguments: Vec<Arc<Vec<u8>>>,
    /// A script is letting other clients in, whose requests must not end its unit.
    pub(crate) is_unit_held: bool,
    /// Present while slot moves read the log.
    slot_finder: Option<Box<SlotFinder>>,
}

/// It goes by an effect's own words, as the node that replays the effect will.
struct SlotFinder {
    table: Table,
    slot_of: SlotFunction,
}

impl SlotFinder {
    #[cold]
    fn find(&self, words: &[impl AsRef<[u8]>]) -> Slot {
        let words: SmallVec<[&[u8]; 8]> = words.iter().map(AsRef::as_ref).collect();
        self.find_in(&words).unwrap_or(Slot::Unknown)
    }

    fn find_in(&self, words: Args<'_>) -> Option<Slot> {
        let command = self.table.resolve_effect(words).ok().filter(|command| command.takes(words.len()))?;
        if command.keys.is_empty() || command.flags.contains(PUBSUB) {
            return Some(Slot::None);
        }
        let positions = command.key_positions(words)?;
        let mut slots = positions.iter().map(|&(index, _)| (self.slot_of)(words[index]));
        let first = slots.next()?;
        slots.all(|slot| slot == first).then_some(Slot::One(first))
    }
}

impl Default for Effects {
    fn default() -> Self {
        Self {
            log: Log::default(),
            targets: Audience::all(),
            large_arguments: Vec::new(),
            is_unit_held: false,
            slot_finder: None,
        }
    }
}

impl Effects {
    /// Slot moves get every effect on a key, whatever `audience` and a script say, since they must miss none.
    #[inline(always)]
    pub fn push(&mut self, audience: Audience, db: usize, words: &[impl AsRef<[u8]>]) {
        let audience = audience & self.targets;
        if self.log.has_readers() {
            self.encode(audience, db, words);
        } else {
            self.log.count_effect(audience);
        }
    }

    #[inline(never)]
    fn encode(&mut self, mut audience: Audience, db: usize, words: &[impl AsRef<[u8]>]) {
        let slot = self.slot_finder.as_ref().map_or(Slot::None, |finder| finder.find(words));
        audience.set(Audience::MOVES, slot != Slot::None);
        self.log.push(Effect { audience, db, slot, words, large: &self.large_arguments });
    }

    #[inline]
    pub(crate) fn end_unit(&mut self, is_atomic: bool, now_ms: i64) {
        if !self.is_unit_held {
            self.log.end_unit(is_atomic, now_ms);
        }
    }
}

impl Engine {
    #[inline]
    pub fn log(&self) -> &Log {
        &self.data.effects.log
    }

    #[inline]
    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.data.effects.log
    }

    /// Has each effect logged with its slot, and returns the slot moves' cursor.
    pub fn start_logging_slots(&mut self, slot_of: SlotFunction) -> Cursor {
        self.data.effects.slot_finder = Some(Box::new(SlotFinder { table: self.table.clone(), slot_of }));
        self.log_mut().start_reading(Audience::MOVES)
    }

    /// Moves that cursor to the end. `visit` also gets what it needs to find and copy an effect's keys.
    pub fn read_slot_effects(&mut self, cursor: &mut Cursor, mut visit: impl FnMut(Record<'_>, &Table, &mut Keyspace)) {
        self.data.effects.log.read(cursor, usize::MAX, |record| visit(record, &self.table, &mut self.data.keyspace));
    }

    pub fn stop_logging_slots(&mut self) {
        self.data.effects.slot_finder = None;
        self.log_mut().stop_reading(Audience::MOVES);
    }
}
