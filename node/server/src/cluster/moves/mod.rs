//! Atomic slot moves. The source sends a snapshot of the slots and then their changes, stops
//! writes for the last few, and the target takes the slots in one step. Until then clients see
//! only the source, so there is no ASK and no TRYAGAIN.
//!
//! | Modules | Job |
//! |---|---|
//! | `protocol`, `commands` | What the two ends say, and what users say |
//! | `export`, `copier`, `change`, `sender` | The source |
//! | `import`, `barrier` | The target |
//! | `digest` | Checking what has arrived |
//! | `notices`, `leftovers` | What replicas are told, and the copies that a failure leaves |
//! | `report`, `tally` | CLUSTER GETSLOTMIGRATIONS, and metrics |

mod barrier;
mod change;
pub mod commands;
mod copier;
mod digest;
mod export;
mod import;
mod leftovers;
mod notices;
mod protocol;
mod report;
mod sender;
mod tally;

use std::collections::VecDeque;

use keyfleet_cluster::{Cluster, Millis, SlotSet, key_slot};
use keyfleet_engine::PauseReason;
use keyfleet_engine::data::limit_bytes;
use keyfleet_engine::prelude::*;
use keyfleet_log::{Cursor, Slot};
use keyfleet_platform::Background;

use self::barrier::Disk;
use self::change::Change;
use self::export::Export;
use self::import::{Import, Surroundings};
use self::leftovers::Leftovers;
use self::notices::Notices;
use self::report::{End, Report, Side};
use self::tally::Tally;
use super::cleaner::Cleaner;

const MAX_RUNNING_MOVES: usize = 64;
const MAX_REMEMBERED_MOVES: usize = 1000;

pub struct Moves {
    exports: Vec<Export>,
    imports: Vec<Import>,
    /// Newest first.
    history: VecDeque<Report>,
    /// Present while an export wants the changes to its slots.
    cursor: Option<Cursor>,
    tally: Tally,
    leftovers: Leftovers,
    pub(super) notices: Notices,
    pub(super) disk: Disk,
    background: Background,
}

impl Moves {
    pub fn new(background: Background) -> Self {
        Self {
            exports: Vec::new(),
            imports: Vec::new(),
            history: VecDeque::new(),
            cursor: None,
            tally: Tally::default(),
            leftovers: Leftovers::default(),
            notices: Notices::default(),
            disk: Disk::default(),
            background,
        }
    }

    pub fn is_busy(&self, cluster: &Cluster) -> bool {
        self.running().next().is_some()
            || self.cursor.is_some()
            || !cluster.topology().in_transit.is_empty()
            || self.notices.are_open()
    }

    pub fn has_work(&self) -> bool {
        self.exports.iter().any(Export::has_work) || self.imports.iter().any(Import::has_work)
    }

    /// How long the loop may sleep.
    pub fn patience_ms(&self) -> Millis {
        let is_polling = !self.exports.is_empty() || self.imports.iter().any(Import::is_waiting);
        if is_polling { barrier::REPLICA_POLL_MS } else { Millis::MAX }
    }

    /// The memory that waits for targets and digests.
    pub fn held_bytes(&self) -> usize {
        self.exports.iter().map(Export::held_bytes).chain(self.imports.iter().map(Import::held_bytes)).sum()
    }

    pub fn involve(&self, slots: &SlotSet) -> bool {
        !self.moving().intersection(slots).is_empty()
    }

    fn running(&self) -> impl Iterator<Item = &Report> {
        self.exports.iter().map(|export| &export.report).chain(self.imports.iter().map(|import| &import.report))
    }

    pub fn moving(&self) -> SlotSet {
        self.running().fold(SlotSet::default(), |all, report| all.union(&report.slots))
    }

    pub fn advance(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster, cleaner: &mut Cleaner) {
        self.share_out_effects(engine);
        let limit_bytes = limit_bytes(engine.config.slot_move_buffer_limit, engine) / self.running().count().max(1);
        for mut export in std::mem::take(&mut self.exports) {
            match export.advance(engine, now, cluster, cleaner, limit_bytes) {
                Some(end) => self.history.push_front(export.close(engine, self.tally.count(Side::Export, end))),
                None => self.exports.push(export),
            }
        }
        for mut import in std::mem::take(&mut self.imports) {
            match import.advance(engine, now, Surroundings { cluster, cleaner, disk: &self.disk, limit_bytes }) {
                Some(end) => {
                    let myself = &cluster.topology().myself;
                    let unwanted = import.report.slots.difference(&myself.slots);
                    if myself.is_primary() {
                        cleaner.doom(&unwanted);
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
        self.update_marks(engine, now, cluster, cleaner);
        if self.exports.iter().any(Export::wants_effects) {
            self.cursor.get_or_insert_with(|| engine.start_logging_slots(key_slot));
        } else if self.cursor.take().is_some() {
            engine.stop_logging_slots();
        }
        engine.hold_writes(PauseReason::SlotMove, self.exports.iter().any(Export::stops_writes));
    }

    fn update_marks(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster, cleaner: &mut Cleaner) {
        let moving = self.moving();
        self.leftovers.tend(engine, now, &moving, cluster, cleaner);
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
        let Some(cursor) = &mut self.cursor else { return };
        engine.read_slot_effects(cursor, |record, table, keyspace| {
            for export in self.exports.iter_mut().filter(|export| export.wants_effects()) {
                if matches!(record.slot, Slot::One(slot) if !export.report.slots.contains(slot)) {
                    continue;
                }
                for request in record.requests() {
                    match Change::of(request, record.slot, table) {
                        Ok(change) => export.copier.add_change(keyspace, &change),
                        Err(cause) => export.fault = Some(format!("A change cannot be moved: {cause}")),
                    }
                }
            }
        });
        for export in &mut self.exports {
            export.forward_changes(engine);
        }
    }
}

/// The first and last slot of each run, as arguments.
fn edges(slots: &SlotSet) -> impl Iterator<Item = String> {
    slots.ranges().flat_map(|range| [range.start().to_string(), range.end().to_string()])
}
