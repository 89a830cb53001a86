//! The target's side of an atomic move. The source's connection replays commands as a primary's
//! does, and they reach this node's replicas like any other write.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep};
use keyfleet_engine::PauseReason;
use keyfleet_engine::data::{Offsets, eviction};
use keyfleet_engine::prelude::*;

use super::report::{End, Report};

/// The code of the error which tells the source that this node will never claim the slots.
pub const ABANDONED: &str = "ABANDONED";
/// The source takes no writes while a commit waits, so it does not wait long.
const COMMIT_PATIENCE_MS: Millis = 2000;
/// How often replicas are asked for their offsets during a wait.
pub const REPLICA_POLL_MS: Millis = 2;

/// A request that is answered once every replica has all that came before it. For SYNC the AOF must
/// have it durably too, since the source will delete keys that were safe on its own disk.
struct Barrier {
    offsets: Offsets,
    since: Millis,
    next_poll_at: Millis,
    /// Set for COMMIT.
    source_epoch: Option<u64>,
}

/// What the host knows of its AOF, and what imports want of it.
#[derive(Default)]
pub struct Disk {
    /// `None` until the AOF has its first snapshot, and as great as can be when it is off.
    pub durable_offset: Option<u64>,
    pub is_sync_wanted: bool,
}

pub struct Import {
    pub report: Report,
    pub client: ClientId,
    barrier: Option<Barrier>,
    flushes_at_start: u64,
    errors_at_start: u64,
}

impl Import {
    pub fn start(engine: &mut Engine, client: ClientId, report: Report) -> Self {
        engine.clients[client].flags |= ClientFlags::IMPORTER;
        let (flushes_at_start, errors_at_start) = (engine.data.flushes, engine.stats.unexpected_errors);
        Self { report, client, barrier: None, flushes_at_start, errors_at_start }
    }

    pub fn raise_barrier(&mut self, engine: &Engine, now: Millis, source_epoch: Option<u64>) {
        let offsets = engine.data.effects.offsets();
        self.barrier = Some(Barrier { offsets, since: now, next_poll_at: now, source_epoch });
    }

    pub fn is_waiting(&self) -> bool {
        self.barrier.is_some()
    }

    /// `may_be_inherited` says that a replica could still claim the slots, so the source must wait and see.
    pub fn close(mut self, engine: &mut Engine, end: End, may_be_inherited: bool) -> Report {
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
    pub fn advance(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster, disk: &Disk) -> Option<End> {
        if let Some(obstacle) = self.obstacle(engine, now, cluster) {
            return Some(End::Failed(obstacle.into()));
        }
        let barrier = self.barrier.as_mut()?;
        if barrier.source_epoch.is_none() && disk.durable_offset < Some(barrier.offsets.aof) {
            return None;
        }
        let topology = cluster.topology();
        if topology
            .replicas_of(topology.myself.id)
            .any(|node| node.is_up() && (node.offset < barrier.offsets.replicas || !node.has_data()))
        {
            if now >= barrier.next_poll_at {
                // A replica in the middle of a full sync is asked less and less often.
                barrier.next_poll_at = now + REPLICA_POLL_MS + (now - barrier.since).min(2000) / 10;
                cluster.ping_replicas(now);
            }
            return None;
        }
        let Some(source_epoch) = self.barrier.take()?.source_epoch else {
            engine.clients[self.client].replies.ok();
            engine.clients.touch(self.client);
            return None;
        };
        let adopt = MoveStep::Adopt { slots: self.report.slots.clone(), source_epoch };
        let outcome = cluster.handle_command(now, Command::Move(adopt));
        Some(outcome.map_or_else(|refusal| End::Failed(refusal.to_string()), |()| End::Success))
    }

    fn obstacle(&mut self, engine: &mut Engine, now: Millis, cluster: &Cluster) -> Option<&'static str> {
        let Some(client) = engine.clients.get(self.client) else {
            return Some("The connection to the source was lost");
        };
        self.report.heard_ms = client.last_active_ms;
        let silent_s = (engine.clock.now_ms() - client.last_active_ms).max(0) as u64 / 1000;
        let (topology, barrier) = (cluster.topology(), self.barrier.as_ref());
        let commit_since = barrier.filter(|barrier| barrier.source_epoch.is_some()).map(|barrier| barrier.since);
        let owned_by_source = |source: &keyfleet_cluster::Node| self.report.slots.difference(&source.slots).is_empty();
        if !topology.myself.is_primary() || cluster.writes_paused() || engine.pauses.has(PauseReason::Shutdown) {
            Some("The target is giving up its role as a primary")
        } else if !topology.get(self.report.source).is_some_and(owned_by_source) {
            Some("The source no longer owns the slots")
        } else if engine.data.flushes != self.flushes_at_start {
            Some("The data was flushed")
        } else if engine.stats.unexpected_errors != self.errors_at_start {
            Some("A command from the source failed; the target's log has it")
        } else if silent_s > engine.config.repl_timeout {
            Some("Nothing happened for repl-timeout seconds")
        } else if commit_since.is_some_and(|since| now > since + COMMIT_PATIENCE_MS) {
            Some("The target's replicas did not catch up in time")
        } else if commit_since.is_some() && !topology.reaches_majority() {
            Some("The target cannot reach a majority of the primaries")
        } else if engine.config.maxmemory != 0 && !eviction::make_room(engine) {
            Some("The slots do not fit in the target's maxmemory")
        } else {
            None
        }
    }
}
