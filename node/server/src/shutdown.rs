//! Stopping, by SHUTDOWN or by a signal: writes pause until the replicas have caught up, the data
//! is saved, and only then does the process end. If the save fails, the node goes on.

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use keyfleet_config::ShutdownFlags;
use keyfleet_engine::prelude::*;
use keyfleet_platform::{Background, Signal};
use keyfleet_replication::Replication;

use crate::cluster;
use crate::node::Node;
use crate::process;

const FAILED: Error = Error::new("ERR Errors trying to SHUTDOWN. Check logs.");

const HANDOVER_TIMEOUT: Duration = Duration::from_millis(keyfleet_cluster::HANDOVER_TIMEOUT_MS);
const REDIRECT_TIME: Duration = Duration::from_millis(100);

enum Stage {
    Running,
    /// The replicas that could take over are still writing their AOFs. This node serves as usual.
    AwaitingHeir {
        flags: ShutdownFlags,
        until: Instant,
    },
    /// A replica is taking over. Afterwards `until` leaves a moment to redirect the clients.
    HandingOver {
        flags: ShutdownFlags,
        until: Instant,
    },
    AwaitingReplicas {
        flags: ShutdownFlags,
        until: Instant,
        askers: Vec<ClientId>,
    },
    Finished,
}

pub struct Shutdown {
    signals: mpsc::Receiver<Signal>,
    stage: Stage,
}

impl Shutdown {
    pub fn new(background: &Background) -> io::Result<Self> {
        Ok(Self { signals: background.process.signals(background.waker.clone())?, stage: Stage::Running })
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::Finished)
    }

    /// How long the wait for replicas may still last.
    pub fn time_left(&self, now: Instant) -> Option<Duration> {
        let Stage::AwaitingReplicas { until, .. } = self.stage else { return None };
        Some(until.saturating_duration_since(now))
    }
}

pub fn commands(handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    Group::SERVER.of([handlers
        .spec("shutdown", -1, ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY, shutdown)
        .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves the data and stops the node.")])
}

fn shutdown(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    if matches!(args, [_, word] if word.eq_ignore_ascii_case(b"ABORT")) {
        node.shutdown.time_left(engine.clock.now()).ok_or(Error::new("ERR No shutdown in progress."))?;
        tracing::info!("Shutdown manually aborted");
        abort(node, engine);
        reply.ok();
        return Ok(());
    }
    let flag = |word: &&[u8]| ShutdownFlags::from_name(str::from_utf8(&keyword(word)).ok()?);
    let flags: Option<ShutdownFlags> = args[1..].iter().map(flag).collect();
    let flags =
        flags.filter(|flags| !flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE)).ok_or(Error::SYNTAX)?;
    if !flags.contains(ShutdownFlags::NOSAVE) {
        engine.scripts.refuse_if_busy()?;
    }
    // Replicas are sent nothing while a script runs, so there is no point in waiting for them.
    let flags = if engine.scripts.is_busy() { flags | ShutdownFlags::NOW } else { flags };
    tracing::info!("User requested shutdown...");
    begin(node, engine, flags)?;
    if let Stage::AwaitingReplicas { askers, .. } = &mut node.shutdown.stage {
        askers.push(client);
        engine.suspend(client);
    }
    Ok(())
}

/// The work of every turn.
pub fn poll(node: &mut Node, engine: &mut Engine) {
    if let Ok(signal) = node.shutdown.signals.try_recv() {
        let (name, flags) = match signal {
            Signal::Terminate => ("SIGTERM", engine.config.shutdown_on_sigterm),
            Signal::Interrupt => ("SIGINT", engine.config.shutdown_on_sigint),
        };
        tracing::warn!("Received {name} scheduling shutdown...");
        let is_repeated = signal == Signal::Interrupt && node.shutdown.time_left(engine.clock.now()).is_some();
        if signal != Signal::Terminate || !begin_handover(node, engine, flags) {
            _ = begin(node, engine, if is_repeated { flags | ShutdownFlags::NOW } else { flags });
        }
    }
    if let Stage::AwaitingHeir { flags, until } = node.shutdown.stage
        && !try_handover(node, engine, flags)
        && (engine.clock.now() >= until || !awaits_heir(node, engine))
    {
        node.shutdown.stage = Stage::Running;
        _ = begin(node, engine, flags);
    }
    if let Stage::HandingOver { flags, until } = &mut node.shutdown.stage {
        if !node.cluster.as_ref().map_or(node.replicator.protocol.is_resigning(), cluster::Member::is_handing_over) {
            *until = (*until).min(engine.clock.now() + REDIRECT_TIME);
        }
        if engine.clock.now() >= *until {
            let flags = *flags;
            node.shutdown.stage = Stage::Running;
            _ = begin(node, engine, flags);
        }
    }
    if let Stage::AwaitingReplicas { flags, until, .. } = node.shutdown.stage
        && (lagging_replicas(node, engine) == 0 || engine.clock.now() >= until)
    {
        _ = finish(node, engine, flags);
    }
}

/// Returns whether a handover is under way, and the shutdown follows it.
fn begin_handover(node: &mut Node, engine: &mut Engine, flags: ShutdownFlags) -> bool {
    let is_wanted = engine.config.shutdown_handover && !flags.contains(ShutdownFlags::NOW);
    if is_wanted
        && matches!(node.shutdown.stage, Stage::Running)
        && !try_handover(node, engine, flags)
        && awaits_heir(node, engine)
    {
        tracing::info!("Waiting for a replica to complete its AOF, so that it can take over");
        let until = engine.clock.now() + Duration::from_secs(engine.config.shutdown_timeout);
        node.shutdown.stage = Stage::AwaitingHeir { flags, until };
    }
    matches!(node.shutdown.stage, Stage::AwaitingHeir { .. } | Stage::HandingOver { .. })
}

/// Returns whether a replica is taking over.
fn try_handover(node: &mut Node, engine: &mut Engine, flags: ShutdownFlags) -> bool {
    let has_heir = cluster::with_node(node, engine, |engine, member| member.hand_over(engine))
        .unwrap_or_else(|| node.replicator.resign(engine));
    if has_heir {
        node.shutdown.stage = Stage::HandingOver { flags, until: engine.clock.now() + HANDOVER_TIMEOUT };
    }
    has_heir
}

fn awaits_heir(node: &Node, engine: &Engine) -> bool {
    node.cluster
        .as_ref()
        .map_or_else(|| node.replicator.awaits_successor(engine), |member| member.cluster.awaits_heir())
}

pub fn begin(node: &mut Node, engine: &mut Engine, flags: ShutdownFlags) -> Outcome {
    if flags.contains(ShutdownFlags::NOW) || engine.config.shutdown_timeout == 0 || lagging_replicas(node, engine) == 0
    {
        return finish(node, engine, flags);
    }
    if matches!(node.shutdown.stage, Stage::Running) {
        tracing::info!("Waiting for replicas before shutting down");
        let until = engine.clock.now() + Duration::from_secs(engine.config.shutdown_timeout);
        node.shutdown.stage = Stage::AwaitingReplicas { flags, until, askers: Vec::new() };
        node.replicator.update(engine, Replication::start_shutdown);
    }
    Ok(())
}

fn lagging_replicas(node: &Node, engine: &Engine) -> usize {
    node.replicator.protocol.lagging_replica_count(engine.log().offsets().replicas)
}

fn finish(node: &mut Node, engine: &mut Engine, flags: ShutdownFlags) -> Outcome {
    if let count @ 1.. = lagging_replicas(node, engine) {
        tracing::warn!("Lagging replicas: {count} are not in sync when shutting down");
    }
    let wants_save =
        flags.contains(ShutdownFlags::SAVE) || !engine.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    let skips_first_rewrite = flags.contains(ShutdownFlags::FORCE) && !node.disk.aof().is_complete();
    if !engine.conditions.is_loading
        && !skips_first_rewrite
        && let Err(cause) = node.disk.aof_mut().flush(engine, &node.replicator)
    {
        tracing::warn!("The AOF is not whole on disk: {cause}");
        if !flags.contains(ShutdownFlags::FORCE) {
            abort(node, engine);
            return Err(FAILED);
        }
    }
    if wants_save && node.sentinel.is_none() && node.disk.may_save() {
        tracing::info!("Saving the final RDB snapshot before exiting");
        if node.disk.save_now(engine, &node.replicator).is_err() && !flags.contains(ShutdownFlags::FORCE) {
            tracing::warn!("Error trying to save the DB, can't exit. Errors trying to shut down the server");
            abort(node, engine);
            return Err(FAILED);
        }
    }
    node.disk.close(engine);
    if let Some(member) = &mut node.cluster {
        member.finish_saving();
    }
    process::tell_supervisor(&engine.config, "STOPPING=1");
    node.shutdown.stage = Stage::Finished;
    Ok(())
}

fn abort(node: &mut Node, engine: &mut Engine) {
    node.replicator.update(engine, |protocol, _| protocol.abort_shutdown());
    if let Stage::AwaitingReplicas { askers, .. } = std::mem::replace(&mut node.shutdown.stage, Stage::Running) {
        for id in askers {
            engine.clients.send(id, engine.clock.now_ms(), |reply| reply.error(FAILED.text()));
            engine.resume(id);
        }
    }
}
