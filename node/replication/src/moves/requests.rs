//! What users and sources ask of slot moves, and the reasons to refuse it. An error is the text after `ERR`.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep, SlotSet};

use super::export::Export;
use super::import::Import;
use super::report::End;
use super::{Host, Moves, Report, Sender};
use crate::LinkId;

const MAX_RUNNING_MOVES: usize = 64;

/// A source's request after BEGIN. See [`super::protocol`].
pub enum ImportStep<'a> {
    Pace,
    Digest,
    Expect { digests: &'a [u8] },
    Sync,
    Commit { source_epoch: u64, counts: Option<&'a [u8]> },
}

impl Moves {
    /// Refuses a new move of `slots`, beside the running moves and the `planned` ones of the same command.
    pub fn check_free(&self, cluster: &Cluster, slots: &SlotSet, planned: &[&SlotSet]) -> Result<(), String> {
        let taken = planned.iter().fold(self.moving(), |taken, slots| taken.union(slots));
        if let Some(slot) = slots.intersection(&taken).first() {
            return Err(format!("I am already migrating slot {slot}."));
        }
        let topology = cluster.topology();
        if let Some(slot) =
            topology.migrating.keys().chain(topology.importing.keys()).find(|slot| slots.contains(**slot))
        {
            return Err(format!("Slot {slot} is being moved key by key."));
        }
        if self.running().count() + planned.len() >= MAX_RUNNING_MOVES {
            return Err(format!("No more than {MAX_RUNNING_MOVES} slot migrations can run at once."));
        }
        Ok(())
    }

    pub fn start_export(&mut self, host: &mut dyn Host, report: Report, sender: Box<dyn Sender>) {
        self.exports.push(Export::start(host, report, sender));
    }

    /// Returns how many there were that had not begun to switch.
    pub fn cancel_exports(&mut self, host: &mut dyn Host) -> usize {
        let cancelled: Vec<_> = self.exports.extract_if(.., |export| export.can_be_cancelled()).collect();
        let count = cancelled.len();
        for export in cancelled {
            self.end_export(host, export, End::Cancelled);
        }
        count
    }

    pub fn is_source(&self, link: LinkId) -> bool {
        self.imports.iter().any(|import| import.link == link)
    }

    /// BEGIN. It is answered once the slots are empty.
    pub fn start_import(
        &mut self,
        host: &mut dyn Host,
        now: Millis,
        cluster: &mut Cluster,
        link: LinkId,
        report: Report,
    ) -> Result<(), String> {
        self.check_import(host, cluster, &report)?;
        let still_sealed = cluster.topology().sealed.difference(&report.slots);
        _ = cluster.handle_command(now, Command::Move(MoveStep::Seal(still_sealed)));
        self.notices.name_owners(host, cluster);
        self.cleaner.doom(&report.slots);
        self.imports.push(Import::start(host, link, report));
        // Replicas must have the marks before the first key.
        self.update_marks(host, now, cluster);
        Ok(())
    }

    fn check_import(&self, host: &dyn Host, cluster: &Cluster, report: &Report) -> Result<(), String> {
        let topology = cluster.topology();
        let is_leading = topology.myself.is_primary() && !cluster.is_recovering() && !cluster.writes_paused();
        if report.target != topology.myself.id || !is_leading {
            return Err(format!("I am not the working primary {}.", report.target));
        }
        let source = topology.get(report.source).filter(|source| source.id != report.target);
        if !source.is_some_and(|source| report.slots.difference(&source.slots).is_empty()) {
            return Err(format!("Slots are not known to be served by {}.", report.source));
        }
        self.check_free(cluster, &report.slots, &[])?;
        // Keys that an earlier atomic move left are copies, but any others may be the only ones.
        let database = host.keyspace().database(0);
        let unexplained = report.slots.difference(&topology.in_transit).difference(&self.cleaner.doomed);
        match unexplained.iter().find(|slot| database.slot_len(*slot) > 0) {
            Some(slot) => {
                Err(format!("I already hold keys of slot {slot}; redis-cli --cluster fix moves them to its owner."))
            }
            None => Ok(()),
        }
    }

    pub fn handle_import_step(
        &mut self,
        host: &mut dyn Host,
        now: Millis,
        cluster: &Cluster,
        link: LinkId,
        step: ImportStep<'_>,
    ) {
        let Some(import) = self.imports.iter_mut().find(|import| import.link == link) else { return };
        match step {
            ImportStep::Pace => import.handle_pace(now),
            ImportStep::Digest => import.handle_digest(host),
            ImportStep::Expect { digests } => import.handle_expect(now, digests),
            ImportStep::Sync => {
                import.handle_sync(host, now);
                self.storage.is_sync_wanted = true;
            }
            ImportStep::Commit { source_epoch, counts } => {
                if import.handle_commit(host, now, source_epoch, counts) {
                    self.notices.seal(host, now, &import.report.slots, cluster);
                }
            }
        }
    }
}
