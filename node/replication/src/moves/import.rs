//! The target's side of an atomic move. The source's connection replays commands as a primary's
//! does, and they reach this node's replicas like any other write.

use std::any::Any;

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep};
use keyfleet_store::buffer_limit::{BufferLimit, Usage};

use super::barrier::{Barrier, Pace, Storage};
use super::protocol::{self, ABANDONED};
use super::report::{End, Report};
use super::{Cleaner, Digest, Host, check};
use crate::LinkId;

/// The source takes no writes while a commit waits, so it does not wait long.
const COMMIT_PATIENCE_MS: Millis = 2000;
/// The source sends no effects while EXPECT waits, so that is soon answered, if only with PENDING.
const DIGEST_PATIENCE_MS: Millis = 20;

/// The request of the source that has not been answered yet.
enum Pending {
    /// For copies that an earlier move left to be deleted, and for nodes.conf to mark the slots as in
    /// transit. Without the marks, a restart would not know that the keys are mere copies.
    Begin,
    Pace(Pace),
    Expect {
        digests: Vec<u8>,
        since: Millis,
    },
    Sync(Barrier),
    Commit {
        barrier: Barrier,
        source_epoch: u64,
    },
}

pub struct Import {
    pub report: Report,
    pub link: LinkId,
    pending: Option<Pending>,
    digest: Option<(Box<dyn Digest>, BufferLimit)>,
    /// Why what has arrived cannot be used.
    fault: Option<String>,
    flushes_at_start: u64,
    errors_at_start: u64,
    _admission: Box<dyn Any>,
}

impl Import {
    pub fn start(host: &mut dyn Host, link: LinkId, report: Report) -> Self {
        Self {
            report,
            link,
            pending: Some(Pending::Begin),
            digest: None,
            fault: None,
            flushes_at_start: host.state().flush_count,
            errors_at_start: host.state().replay_error_count,
            _admission: host.admit_source(link),
        }
    }

    pub fn handle_pace(&mut self, now: Millis) {
        self.pending = Some(Pending::Pace(Pace::new(now)));
    }

    pub fn handle_digest(&mut self, host: &mut dyn Host) {
        self.abandon_digest(host);
        self.digest = host.start_digest(&self.report.slots).map(|job| (job, BufferLimit::new(host.budget())));
        host.answer(self.link, if self.digest.is_some() { "OK" } else { protocol::BUSY });
    }

    pub fn handle_expect(&mut self, now: Millis, digests: &[u8]) {
        self.pending = Some(Pending::Expect { digests: digests.to_vec(), since: now });
    }

    pub fn handle_sync(&mut self, host: &mut dyn Host, now: Millis) {
        self.pending = Some(Pending::Sync(Barrier::new(host.log().offsets(), now)));
    }

    /// Returns whether the copies are whole. Otherwise the import fails at the end of this turn.
    pub fn handle_commit(
        &mut self,
        host: &mut dyn Host,
        now: Millis,
        source_epoch: u64,
        counts: Option<&[u8]>,
    ) -> bool {
        let slots = &self.report.slots;
        let own_counts = check::counts(host.keyspace(), slots);
        let mismatch = counts.and_then(|counts| check::compare_counts(slots, counts, &own_counts).err());
        self.fault = self.damage(host).map(Into::into).or(mismatch);
        self.pending = Some(Pending::Commit { barrier: Barrier::new(host.log().offsets(), now), source_epoch });
        self.fault.is_none()
    }

    pub fn is_waiting(&self) -> bool {
        self.pending.is_some()
    }

    pub fn has_work(&self) -> bool {
        self.digest.as_ref().is_some_and(|(job, _)| job.has_work())
    }

    pub fn held_bytes(&self) -> usize {
        self.digest.as_ref().map_or(0, |(job, _)| job.held_bytes())
    }

    /// `may_be_inherited` says that a replica could still claim the slots, so the source must wait and see.
    pub fn close(mut self, host: &mut dyn Host, end: End, may_be_inherited: bool) -> Report {
        self.abandon_digest(host);
        let outcome = match &end {
            End::Failed(reason) if may_be_inherited => Err(format!("ERR {reason}")),
            End::Failed(reason) => Err(format!("{ABANDONED} {reason}")),
            End::Success | End::Cancelled => Ok(()),
        };
        host.hang_up(self.link, outcome);
        self.report.close(end, host.state().now_ms);
        self.report
    }

    /// Returns how the move ended, once it has.
    pub fn advance(&mut self, host: &mut dyn Host, now: Millis, surroundings: Surroundings<'_>) -> Option<End> {
        let Surroundings { cluster, cleaner, storage, limit_bytes } = surroundings;
        let obstacle = self.fault.take().or_else(|| self.obstacle(host, now, cluster).map(Into::into));
        if let Some(reason) = obstacle.or_else(|| self.advance_digest(host, limit_bytes).err()) {
            return Some(End::Failed(reason));
        }
        let slots = &self.report.slots;
        let answer = match self.pending.as_mut()? {
            Pending::Begin => {
                let is_clear = slots.iter().all(|slot| host.keyspace().database(0).slot_len(slot) == 0);
                let is_marked = cluster.saved_revision() == cluster.revision() || storage.is_nodes_file_failing;
                (is_clear && is_marked).then(|| cleaner.hurry(host, slots))?;
                protocol::VERSION_2
            }
            Pending::Pace(pace) => pace.is_kept(now, storage.behind_bytes, host.state().is_evicting).then_some("OK")?,
            Pending::Expect { digests, since } => match self.digest.as_ref().map(|(job, _)| job.digests()) {
                None => return Some(End::Failed("The source sent its digests unasked".into())),
                Some(None) => (now >= *since + DIGEST_PATIENCE_MS).then_some(protocol::PENDING)?,
                Some(Some(own)) => match check::compare_digests(slots, digests, own) {
                    Ok(()) => "OK",
                    Err(difference) => return Some(End::Failed(difference)),
                },
            },
            Pending::Sync(barrier) => barrier.is_passed(now, cluster, storage.durable_offset).then_some("OK")?,
            Pending::Commit { barrier, source_epoch } => {
                barrier.is_passed(now, cluster, storage.acknowledged_offset).then_some(())?;
                let adopt = MoveStep::Adopt { slots: slots.clone(), source_epoch: *source_epoch };
                let outcome = cluster.handle_command(now, Command::Move(adopt));
                return Some(outcome.map_or_else(|refusal| End::Failed(refusal.to_string()), |()| End::Success));
            }
        };
        self.pending = None;
        host.answer(self.link, answer);
        None
    }

    fn advance_digest(&mut self, host: &mut dyn Host, limit_bytes: usize) -> Result<(), String> {
        let Some((job, limit)) = &mut self.digest else { return Ok(()) };
        job.advance(host.keyspace_mut());
        if limit.enforce(
            host.budget(),
            Usage { held_bytes: job.held_bytes(), limit_bytes, progress: 0, is_computing: true },
        ) {
            return Ok(());
        }
        Err(format!("Writes outran the target's check by more than slot-move-buffer-limit ({limit_bytes} bytes)"))
    }

    fn abandon_digest(&mut self, host: &mut dyn Host) {
        if let Some((mut job, _)) = self.digest.take() {
            job.abandon(host.keyspace_mut());
        }
    }

    /// What has happened to the copies that makes them unfit to claim.
    fn damage(&self, host: &dyn Host) -> Option<&'static str> {
        if host.state().flush_count != self.flushes_at_start {
            Some("The data was flushed")
        } else if host.state().replay_error_count != self.errors_at_start {
            Some("A command from the source failed; the target's log has it")
        } else {
            None
        }
    }

    fn obstacle(&mut self, host: &mut dyn Host, now: Millis, cluster: &Cluster) -> Option<&'static str> {
        let Some(heard_ms) = host.last_heard_ms(self.link) else {
            return Some("The connection to the source was lost");
        };
        self.report.heard_ms = heard_ms;
        let silent_s = (host.state().now_ms - heard_ms).max(0) as u64 / 1000;
        let topology = cluster.topology();
        let commit_since = match &self.pending {
            Some(Pending::Commit { barrier, .. }) => Some(barrier.since),
            _ => None,
        };
        let owned_by_source = |source: &keyfleet_cluster::Node| self.report.slots.difference(&source.slots).is_empty();
        if !topology.myself.is_primary() || cluster.writes_paused() || host.state().is_shutting_down {
            Some("The target is giving up its role as a primary")
        } else if !topology.get(self.report.source).is_some_and(owned_by_source) {
            Some("The source no longer owns the slots")
        } else if let Some(damage) = self.damage(host) {
            Some(damage)
        } else if host.state().is_disk_failing {
            Some("The target cannot write to its disk")
        } else if silent_s > host.config().repl_timeout {
            Some("Nothing happened for repl-timeout seconds")
        } else if commit_since.is_some_and(|since| now > since + COMMIT_PATIENCE_MS) {
            Some("The target's replicas or its AOF did not catch up in time")
        } else if commit_since.is_some() && !topology.reaches_majority() {
            Some("The target cannot reach a majority of the primaries")
        } else if commit_since.is_some() && cluster.may_be_replaced(now) {
            Some("The target has stood still, and may have been replaced")
        } else if host.config().maxmemory != 0 && !host.make_room() {
            Some("The slots do not fit in the target's maxmemory")
        } else {
            None
        }
    }
}

/// The parts of the node that an import works with.
pub struct Surroundings<'a> {
    pub cluster: &'a mut Cluster,
    pub cleaner: &'a mut Cleaner,
    pub storage: &'a Storage,
    /// This move's share of `slot-move-buffer-limit`.
    pub limit_bytes: usize,
}
