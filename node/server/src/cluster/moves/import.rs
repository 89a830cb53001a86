//! The target's side of an atomic move. The source's connection replays commands as a primary's
//! does, and they reach this node's replicas like any other write.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep};
use keyfleet_engine::PauseReason;
use keyfleet_engine::data::{BufferLimit, Usage};
use keyfleet_engine::data::{Reservation, eviction};
use keyfleet_engine::prelude::*;
use keyfleet_platform::Background;

use super::barrier::{Barrier, Disk, Pace};
use super::digest::{self, DigestJob};
use super::protocol::{self, ABANDONED};
use super::report::{End, Report};
use crate::cluster::cleaner::Cleaner;

/// The source takes no writes while a commit waits, so it does not wait long.
const COMMIT_PATIENCE_MS: Millis = 2000;
/// The source sends no effects while EXPECT waits, so that is soon answered, if only with PENDING.
const DIGEST_PATIENCE_MS: Millis = 20;
/// What the connection from the source takes to read one piece of a value.
const INPUT_BYTES: usize = 1 << 20;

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
    pub client: ClientId,
    pending: Option<Pending>,
    digest: Option<(DigestJob, BufferLimit)>,
    /// Why what has arrived cannot be used.
    fault: Option<String>,
    flushes_at_start: u64,
    errors_at_start: u64,
    _reservation: Reservation,
}

impl Import {
    pub fn start(engine: &mut Engine, client: ClientId, report: Report) -> Self {
        engine.clients[client].flags |= ClientFlags::IMPORTER;
        Self {
            report,
            client,
            pending: Some(Pending::Begin),
            digest: None,
            fault: None,
            flushes_at_start: engine.data.flushes,
            errors_at_start: engine.stats.unexpected_errors,
            _reservation: engine.memory.reservations.reserve(INPUT_BYTES),
        }
    }

    pub fn handle_pace(&mut self, now: Millis) {
        self.pending = Some(Pending::Pace(Pace::new(now)));
    }

    pub fn handle_digest(&mut self, engine: &mut Engine, background: Background) {
        self.abandon_digest(engine);
        let job = DigestJob::start(engine, &self.report.slots, background);
        self.digest = job.ok().map(|job| (job, BufferLimit::new(engine)));
        self.answer(engine, if self.digest.is_some() { "OK" } else { protocol::BUSY });
    }

    pub fn handle_expect(&mut self, now: Millis, digests: &[u8]) {
        self.pending = Some(Pending::Expect { digests: digests.to_vec(), since: now });
    }

    pub fn handle_sync(&mut self, engine: &Engine, now: Millis) {
        self.pending = Some(Pending::Sync(Barrier::new(engine, now)));
    }

    /// Returns whether the copies are whole. Otherwise the import fails at the end of this turn.
    pub fn handle_commit(&mut self, engine: &Engine, now: Millis, source_epoch: u64, counts: Option<&[u8]>) -> bool {
        let slots = &self.report.slots;
        let own_counts = digest::counts(&engine.data.keyspace, slots);
        let mismatch = counts.and_then(|counts| digest::compare_counts(slots, counts, &own_counts).err());
        self.fault = self.damage(engine).map(Into::into).or(mismatch);
        self.pending = Some(Pending::Commit { barrier: Barrier::new(engine, now), source_epoch });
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
    pub fn close(mut self, engine: &mut Engine, end: End, may_be_inherited: bool) -> Report {
        self.abandon_digest(engine);
        if let Some(client) = engine.clients.get_mut(self.client) {
            match &end {
                End::Failed(reason) if may_be_inherited => client.replies.error(format!("ERR {reason}")),
                End::Failed(reason) => client.replies.error(format!("{ABANDONED} {reason}")),
                _ => client.replies.ok(),
            }
            client.flags |= ClientFlags::CLOSE_AFTER_REPLY;
            engine.clients.touch(self.client);
        }
        self.report.close(end, engine.clock.now_ms());
        self.report
    }

    /// Returns how the move ended, once it has.
    pub fn advance(&mut self, engine: &mut Engine, now: Millis, host: Surroundings<'_>) -> Option<End> {
        let Surroundings { cluster, cleaner, disk, limit_bytes } = host;
        let obstacle = self.fault.take().or_else(|| self.obstacle(engine, now, cluster).map(Into::into));
        if let Some(reason) = obstacle.or_else(|| self.advance_digest(engine, limit_bytes).err()) {
            return Some(End::Failed(reason));
        }
        let slots = &self.report.slots;
        let answer = match self.pending.as_mut()? {
            Pending::Begin => {
                let is_clear = slots.iter().all(|slot| engine.data.keyspace.database(0).slot_len(slot) == 0);
                let is_marked = cluster.saved_revision() == cluster.revision() || disk.is_nodes_file_failing;
                (is_clear && is_marked).then(|| cleaner.hurry(engine, slots))?;
                protocol::VERSION_2
            }
            Pending::Pace(pace) => pace.is_kept(engine, now, disk.behind_bytes).then_some("OK")?,
            Pending::Expect { digests, since } => match self.digest.as_ref().map(|(job, _)| job.digests()) {
                None => return Some(End::Failed("The source sent its digests unasked".into())),
                Some(None) => (now >= *since + DIGEST_PATIENCE_MS).then_some(protocol::PENDING)?,
                Some(Some(own)) => match digest::compare_digests(slots, digests, own) {
                    Ok(()) => "OK",
                    Err(difference) => return Some(End::Failed(difference)),
                },
            },
            Pending::Sync(barrier) => barrier.is_passed(now, cluster, disk.durable_offset).then_some("OK")?,
            Pending::Commit { barrier, source_epoch } => {
                barrier.is_passed(now, cluster, disk.acknowledged_offset).then_some(())?;
                let adopt = MoveStep::Adopt { slots: slots.clone(), source_epoch: *source_epoch };
                let outcome = cluster.handle_command(now, Command::Move(adopt));
                return Some(outcome.map_or_else(|refusal| End::Failed(refusal.to_string()), |()| End::Success));
            }
        };
        self.pending = None;
        self.answer(engine, answer);
        None
    }

    /// The replies of the source's own commands are thrown away, so an answer goes around them.
    fn answer(&self, engine: &mut Engine, status: &str) {
        engine.clients.send(self.client, engine.clock.now_ms(), |link| link.status(status));
    }

    fn advance_digest(&mut self, engine: &mut Engine, limit_bytes: usize) -> Result<(), String> {
        let Some((job, limit)) = &mut self.digest else { return Ok(()) };
        job.advance(&mut engine.data.keyspace);
        if limit.enforce(engine, Usage { held_bytes: job.held_bytes(), limit_bytes, progress: 0, is_computing: true }) {
            return Ok(());
        }
        Err(format!("Writes outran the target's check by more than slot-move-buffer-limit ({limit_bytes} bytes)"))
    }

    fn abandon_digest(&mut self, engine: &mut Engine) {
        if let Some((job, _)) = self.digest.take() {
            job.abandon(&mut engine.data.keyspace);
        }
    }

    /// What has happened to the copies that makes them unfit to claim.
    fn damage(&self, engine: &Engine) -> Option<&'static str> {
        if engine.data.flushes != self.flushes_at_start {
            Some("The data was flushed")
        } else if engine.stats.unexpected_errors != self.errors_at_start {
            Some("A command from the source failed; the target's log has it")
        } else {
            None
        }
    }

    fn obstacle(&mut self, engine: &mut Engine, now: Millis, cluster: &Cluster) -> Option<&'static str> {
        let Some(client) = engine.clients.get(self.client) else {
            return Some("The connection to the source was lost");
        };
        self.report.heard_ms = client.last_active_ms;
        let silent_s = (engine.clock.now_ms() - client.last_active_ms).max(0) as u64 / 1000;
        let topology = cluster.topology();
        let commit_since = match &self.pending {
            Some(Pending::Commit { barrier, .. }) => Some(barrier.since),
            _ => None,
        };
        let owned_by_source = |source: &keyfleet_cluster::Node| self.report.slots.difference(&source.slots).is_empty();
        if !topology.myself.is_primary() || cluster.writes_paused() || engine.pauses.has(PauseReason::Shutdown) {
            Some("The target is giving up its role as a primary")
        } else if !topology.get(self.report.source).is_some_and(owned_by_source) {
            Some("The source no longer owns the slots")
        } else if let Some(damage) = self.damage(engine) {
            Some(damage)
        } else if engine.conditions.disk_error.is_some() {
            Some("The target cannot write to its disk")
        } else if silent_s > engine.config.repl_timeout {
            Some("Nothing happened for repl-timeout seconds")
        } else if commit_since.is_some_and(|since| now > since + COMMIT_PATIENCE_MS) {
            Some("The target's replicas or its AOF did not catch up in time")
        } else if commit_since.is_some() && !topology.reaches_majority() {
            Some("The target cannot reach a majority of the primaries")
        } else if engine.config.maxmemory != 0 && !eviction::make_room(engine) {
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
    pub disk: &'a Disk,
    /// This move's share of `slot-move-buffer-limit`.
    pub limit_bytes: usize,
}
