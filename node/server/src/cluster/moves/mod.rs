//! Atomic slot moves. The source sends a snapshot of the slots and then their changes, stops
//! writes for the last few, and the target takes the slots in one step. Until then clients see
//! only the source, so there is no ASK and no TRYAGAIN.
//!
//! ```text
//! source to target, on a client connection              the target answers
//! CLUSTER IMPORTSLOTS BEGIN name source target slots     at once
//! commands that rebuild the keys, then their effects     nothing
//! CLUSTER IMPORTSLOTS SYNC                               when its replicas and its disk have all that
//! the last effects, with writes stopped                  nothing
//! CLUSTER IMPORTSLOTS COMMIT epoch                       when its replicas have those, and claims the slots
//! ```

pub mod commands;
mod courier;
mod export;
mod import;
mod leftovers;
mod notices;
mod rebuild;
mod report;
mod tally;

use std::collections::VecDeque;

use keyfleet_cluster::{Cluster, Millis, SlotSet, key_slot};
use keyfleet_engine::PauseReason;
use keyfleet_engine::prelude::*;

use self::export::Export;
use self::import::{Disk, Import};
use self::leftovers::Leftovers;
use self::notices::Notices;
use self::report::{End, Report, Side};
use self::tally::Tally;
use super::janitor::Janitor;
use super::member::hold_writes;
use crate::process::Waker;

const MAX_RUNNING_MOVES: usize = 64;
const MAX_REMEMBERED_MOVES: usize = 1000;

pub struct Moves {
    exports: Vec<Export>,
    imports: Vec<Import>,
    /// Newest first.
    history: VecDeque<Report>,
    tally: Tally,
    leftovers: Leftovers,
    pub(super) notices: Notices,
    pub(super) disk: Disk,
    waker: Waker,
}

impl Moves {
    pub fn new(waker: Waker) -> Self {
        Self {
            exports: Vec::new(),
            imports: Vec::new(),
            history: VecDeque::new(),
            tally: Tally::default(),
            leftovers: Leftovers::default(),
            notices: Notices::default(),
            disk: Disk::default(),
            waker,
        }
    }

    pub fn is_busy(&self, cluster: &Cluster) -> bool {
        self.running().next().is_some() || !cluster.topology().in_transit.is_empty() || self.notices.are_open()
    }

    /// How long the loop may sleep. Couriers and connections wake it for everything else.
    pub fn patience_ms(&self) -> Millis {
        let is_polling =
            self.imports.iter().any(Import::is_waiting) || self.exports.iter().any(|export| !export.can_be_cancelled());
        if is_polling { import::REPLICA_POLL_MS } else { Millis::MAX }
    }

    pub fn involve(&self, slots: &SlotSet) -> bool {
        !self.moving().intersection(slots).is_empty()
    }

    fn running(&self) -> impl Iterator<Item = &Report> {
        self.exports.iter().map(|export| &export.report).chain(self.imports.iter().map(|import| &import.report))
    }

    fn moving(&self) -> SlotSet {
        self.running().fold(SlotSet::default(), |all, report| all.union(&report.slots))
    }

    pub fn advance(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster, janitor: &mut Janitor) {
        self.share_out_effects(engine);
        for mut export in std::mem::take(&mut self.exports) {
            match export.advance(engine, now, cluster, janitor) {
                Some(end) => self.history.push_front(export.close(engine, self.tally.count(Side::Export, end))),
                None => self.exports.push(export),
            }
        }
        for mut import in std::mem::take(&mut self.imports) {
            match import.advance(engine, now, cluster, &self.disk) {
                Some(end) => {
                    let myself = &cluster.topology().myself;
                    let unwanted = import.report.slots.difference(&myself.slots);
                    if myself.is_primary() {
                        janitor.doom(&unwanted);
                    }
                    let was_sealed = self.notices.replicas_would_claim(&unwanted);
                    let replicas_hear_of_it = myself.is_primary() && !cluster.writes_paused();
                    let end = self.tally.count(Side::Import, end);
                    self.history.push_front(import.close(engine, end, was_sealed && !replicas_hear_of_it));
                }
                None => self.imports.push(import),
            }
        }
        self.history.truncate(MAX_REMEMBERED_MOVES);
        self.update_marks(engine, now, cluster, janitor);
        engine.data.effects.moves.is_enabled = self.exports.iter().any(Export::wants_effects);
        engine.conditions.is_importing = !self.imports.is_empty();
        hold_writes(engine, PauseReason::SlotMove, self.exports.iter().any(Export::stops_writes));
    }

    fn update_marks(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster, janitor: &mut Janitor) {
        let moving = self.moving();
        self.leftovers.tend(engine, now, &moving, cluster, janitor);
        self.notices.unseal(&moving, cluster);
        self.notices.send(engine, now, cluster);
    }

    fn cancel_exports(&mut self, engine: &mut Engine) -> usize {
        let cancelled: Vec<_> = self.exports.extract_if(.., |export| export.can_be_cancelled()).collect();
        let count = cancelled.len();
        for export in cancelled {
            self.history.push_front(export.close(engine, self.tally.count(Side::Export, End::Cancelled)));
        }
        count
    }

    /// Gives each export the writes to its slots. Transactions need no wrapping, since nobody can
    /// see the target's copy before it is whole.
    fn share_out_effects(&mut self, engine: &mut Engine) {
        let table = &engine.table;
        for effect in engine.data.effects.moves.take() {
            let words: Vec<_> = effect.iter().map(|word| word.as_slice()).collect();
            let command = table.resolve(&words).ok().filter(|command| command.flags.contains(WRITE));
            let first_key = command.and_then(|command| Some(words[command.key_positions(&words)?.first()?.0]));
            let Some(slot) = first_key.map(key_slot) else { continue };
            let mut encoded = Vec::new();
            keyfleet_resp::encode_request(&mut encoded, &words);
            let is_interested = |export: &&mut Export| export.wants_effects() && export.report.slots.contains(slot);
            self.exports.iter_mut().filter(is_interested).for_each(|export| export.add_effect(&encoded));
        }
    }
}

/// The first and last slot of each run, as arguments.
fn edges(slots: &SlotSet) -> impl Iterator<Item = String> {
    slots.ranges().flat_map(|range| [range.start().to_string(), range.end().to_string()])
}
