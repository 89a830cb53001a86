//! Atomic slot moves. The source sends a snapshot of the slots and then their changes, stops
//! writes for the last few, and the target takes the slots in one step. Until then clients see
//! only the source, so there is no ASK and no TRYAGAIN.
//!
//! Invariants:
//!
//! 1. The target claims the slots only when it, its replicas and its AOF have every write that the source took.
//! 2. The source takes no write from its last effects until it knows who owns the slots.
//! 3. Keys of a slot in transit are marked in nodes.conf and on the replicas before the first one arrives, so
//!    whoever leads after a failure knows them for copies. They are deleted only once another shard owns the slot.
//!
//! | Modules | Job |
//! |---|---|
//! | `host`, `protocol`, `requests` | What the node supplies, what the two ends say, and the checks on a new move |
//! | `export`, `copier` | The source |
//! | `import`, `barrier` | The target |
//! | `check` | Comparing what has arrived |
//! | `notices`, `leftovers`, `cleaner` | What replicas are told, the copies that a failure leaves, and deleting keys |
//! | `report` | CLUSTER GETSLOTMIGRATIONS, and metrics |

mod barrier;
mod check;
mod cleaner;
mod copier;
mod export;
mod host;
mod import;
mod leftovers;
mod notices;
pub mod protocol;
mod report;
mod requests;

use std::collections::VecDeque;

pub use barrier::Storage;
pub use check::Digests;
use cleaner::Cleaner;
use export::Export;
pub use host::{Change, ChangeVisitor, Digest, Host, NodeState, Sender, Trouble};
use import::{Import, Surroundings};
use keyfleet_cluster::{Cluster, Millis, MoveStep, SlotSet};
use keyfleet_log::Cursor;
use leftovers::Leftovers;
use notices::Notices;
use report::End;
pub use report::{Report, Side, Tally};
pub use requests::ImportStep;

const MAX_REMEMBERED_MOVES: usize = 1000;

#[derive(Default)]
pub struct Moves {
    exports: Vec<Export>,
    imports: Vec<Import>,
    /// Newest first.
    history: VecDeque<Report>,
    /// Present while an export wants the changes to its slots.
    cursor: Option<Cursor>,
    /// By side.
    tallies: [Tally; 2],
    leftovers: Leftovers,
    notices: Notices,
    cleaner: Cleaner,
    /// The host keeps it up to date.
    pub storage: Storage,
}

impl Moves {
    /// Whether [`Self::advance`] must be called.
    pub fn is_busy(&self, cluster: &Cluster) -> bool {
        self.running().next().is_some()
            || self.cursor.is_some()
            || !cluster.topology().in_transit.is_empty()
            || self.notices.are_open()
            || !self.leftovers.is_data_checked()
    }

    pub fn has_work(&self) -> bool {
        self.exports.iter().any(Export::has_work) || self.imports.iter().any(Import::has_work)
    }

    /// How long the host may sleep.
    pub fn patience_ms(&self) -> Millis {
        let is_polling = !self.exports.is_empty() || self.imports.iter().any(Import::is_waiting);
        if is_polling { barrier::REPLICA_POLL_MS } else { Millis::MAX }
    }

    /// The host must pause writes while this is true.
    pub fn stops_writes(&self) -> bool {
        self.exports.iter().any(Export::stops_writes)
    }

    /// The memory that waits for targets and digests.
    pub fn held_bytes(&self) -> usize {
        self.exports.iter().map(Export::held_bytes).chain(self.imports.iter().map(Import::held_bytes)).sum()
    }

    pub fn running(&self) -> impl Iterator<Item = &Report> {
        self.exports.iter().map(|export| &export.report).chain(self.imports.iter().map(|import| &import.report))
    }

    /// The moves that have ended, newest first.
    pub fn history(&self) -> impl Iterator<Item = &Report> {
        self.history.iter()
    }

    pub fn tally(&self, side: Side) -> Tally {
        self.tallies[side as usize]
    }

    pub fn moving(&self) -> SlotSet {
        self.running().fold(SlotSet::default(), |all, report| all.union(&report.slots))
    }

    /// The slots whose keys are still to be deleted.
    pub fn doomed(&self) -> &SlotSet {
        &self.cleaner.doomed
    }

    /// `count` replicas get the stream from here on.
    pub fn handle_replica_count(&mut self, count: usize) {
        self.notices.note_replica_count(count);
    }

    /// On a replica: the step to take for a notice from its primary.
    pub fn handle_notice(&mut self, host: &dyn Host, cluster: &Cluster, notice: MoveStep) -> MoveStep {
        match notice {
            MoveStep::MarkInTransit(told) => MoveStep::MarkInTransit(self.leftovers.handle_marks(host, cluster, &told)),
            other => other,
        }
    }

    /// Another shard has taken these slots, so their keys must go.
    pub fn handle_lost_slots(&mut self, host: &dyn Host, slots: &SlotSet) {
        let database = host.keyspace().database(0);
        let count: usize = slots.iter().map(|slot| database.slot_len(slot)).sum();
        if count > 0 {
            tracing::info!("Deleting keys in dirty slots {slots}, which another shard has taken: {count}");
            self.notices.note_lost(slots);
        }
        self.cleaner.doom(slots);
    }

    /// This node has become a replica, and so deletes only what its primary deletes.
    pub fn handle_demotion(&mut self) {
        self.cleaner = Cleaner::default();
    }

    /// Deletes at once what is owed for `slots`, which are about to be used again.
    pub fn finish_deleting(&mut self, host: &mut dyn Host, slots: &SlotSet) {
        self.cleaner.hurry(host, slots);
    }

    /// Keys go only after nodes.conf, or a restarted node could claim slots that it has emptied. Nor do they
    /// go during a pause, since the offset in a paused primary's packets is final.
    /// `is_writable` says that the node is neither paused nor loading.
    pub fn may_delete(&self, is_writable: bool, cluster: &Cluster) -> bool {
        let is_paused = cluster.writes_paused() || cluster.is_recovering();
        !self.cleaner.doomed.is_empty() && is_writable && !is_paused && cluster.has_saved_itself()
    }

    /// Deletes some keys of the doomed slots. Call it in every turn in which [`Self::may_delete`].
    pub fn delete_some(&mut self, host: &mut dyn Host, cluster: &Cluster) {
        self.notices.name_owners(host, cluster);
        self.cleaner.work(host);
    }

    /// The work of every turn.
    pub fn advance(&mut self, host: &mut dyn Host, now: Millis, cluster: &mut Cluster) {
        self.share_out_changes(host);
        let limit_bytes = host.limit_bytes() / self.running().count().max(1);
        for mut export in std::mem::take(&mut self.exports) {
            match export.advance(host, now, cluster, &self.cleaner, limit_bytes) {
                Some(end) => self.end_export(host, export, end),
                None => self.exports.push(export),
            }
        }
        for mut import in std::mem::take(&mut self.imports) {
            let surroundings =
                Surroundings { cluster, cleaner: &mut self.cleaner, storage: &self.storage, limit_bytes };
            match import.advance(host, now, surroundings) {
                Some(end) => self.end_import(host, cluster, import, end),
                None => self.imports.push(import),
            }
        }
        self.history.truncate(MAX_REMEMBERED_MOVES);
        self.update_marks(host, now, cluster);
        if self.exports.iter().any(Export::wants_effects) {
            self.cursor.get_or_insert_with(|| host.start_logging_slots());
        } else if self.cursor.take().is_some() {
            host.stop_logging_slots();
        }
    }

    fn end_export(&mut self, host: &mut dyn Host, export: Export, end: End) {
        self.tallies[Side::Export as usize].count(&end);
        self.history.push_front(export.close(host, end));
    }

    fn end_import(&mut self, host: &mut dyn Host, cluster: &Cluster, import: Import, end: End) {
        let myself = &cluster.topology().myself;
        let unwanted = import.report.slots.difference(&myself.slots);
        if myself.is_primary() {
            self.cleaner.doom(&unwanted);
        }
        let was_sealed = self.notices.replicas_would_claim(&unwanted);
        let replicas_hear_of_it = myself.is_primary() && !cluster.writes_paused();
        self.tallies[Side::Import as usize].count(&end);
        self.history.push_front(import.close(host, end, was_sealed && !replicas_hear_of_it));
    }

    fn update_marks(&mut self, host: &mut dyn Host, now: Millis, cluster: &mut Cluster) {
        let moving = self.moving();
        self.leftovers.tend(host, now, &moving, cluster, &mut self.cleaner);
        self.notices.unseal(&moving, cluster);
        self.notices.send(host, now, cluster);
    }

    /// Gives each export the writes to its slots. Transactions need no wrapping, since nobody can
    /// see the target's copy before it is whole.
    fn share_out_changes(&mut self, host: &mut dyn Host) {
        let moving = self.moving();
        let Some(cursor) = &mut self.cursor else { return };
        host.read_changes(cursor, &moving, &mut |keyspace, change| {
            for export in self.exports.iter_mut().filter(|export| export.wants_effects()) {
                match &change {
                    Ok(change) if export.report.slots.contains(change.slot) => {
                        export.copier.add_change(keyspace, change)
                    }
                    Ok(_) => {}
                    Err(cause) => export.fault = Some(format!("A change cannot be moved: {cause}")),
                }
            }
        });
        for export in &mut self.exports {
            export.forward_changes(host);
        }
    }
}

/// The first and last slot of each run, as arguments.
fn edges(slots: &SlotSet) -> impl Iterator<Item = String> {
    slots.ranges().flat_map(|range| [range.start().to_string(), range.end().to_string()])
}
