//! Stopping, by SHUTDOWN or by a signal: writes pause until the replicas have caught up, the data
//! is saved, and only then does the process end. If the save fails, the node goes on.

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use keyfleet_config::ShutdownFlags;
use keyfleet_engine::HandlerOf;
use keyfleet_engine::prelude::*;
use keyfleet_platform::{Background, Signal};
use keyfleet_replication::Replication;

use crate::data_path::DataPath;
use crate::process;

const FAILED: Error = Error::new("ERR Errors trying to SHUTDOWN. Check logs.");

const HANDOVER_TIMEOUT: Duration = Duration::from_millis(keyfleet_cluster::HANDOVER_TIMEOUT_MS);
const REDIRECT_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
enum Phase {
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
    },
    Finished,
}

pub struct Shutdown {
    signals: mpsc::Receiver<Signal>,
    phase: Phase,
    /// The clients whose SHUTDOWN waits for the replicas.
    askers: Vec<ClientId>,
}

/// The row of SHUTDOWN, whose handler calls [`Shutdown::command`].
pub fn command<H>(handlers: &mut HostHandlers<H>, handler: HandlerOf<H>) -> Vec<Spec> {
    let spec = handlers.spec("shutdown", -1, ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY, handler);
    Group::SERVER.of([spec.doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves the data and stops the node.")])
}

impl Shutdown {
    pub fn new(background: &Background) -> io::Result<Self> {
        let signals = background.process.signals(background.waker.clone())?;
        Ok(Self { signals, phase: Phase::Running, askers: Vec::new() })
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Finished)
    }

    /// How long the wait for replicas may still last.
    pub fn time_left(&self, now: Instant) -> Option<Duration> {
        let Phase::AwaitingReplicas { until, .. } = self.phase else { return None };
        Some(until.saturating_duration_since(now))
    }

    fn awaits_replicas(&self) -> bool {
        matches!(self.phase, Phase::AwaitingReplicas { .. })
    }

    pub fn command(&mut self, engine: &mut Engine, path: &mut DataPath, Call { client, args, reply }: Call) -> Outcome {
        if matches!(args, [_, word] if word.eq_ignore_ascii_case(b"ABORT")) {
            if !self.awaits_replicas() {
                return Err(Error::new("ERR No shutdown in progress."));
            }
            tracing::info!("Shutdown manually aborted");
            self.abort(engine, path);
            reply.ok();
            return Ok(());
        }
        let flag = |word: &&[u8]| ShutdownFlags::from_name(str::from_utf8(&keyword(word)).ok()?);
        let flags: Option<ShutdownFlags> = args[1..].iter().map(flag).collect();
        let flags =
            flags.filter(|flags| !flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE)).ok_or(Error::SYNTAX)?;
        if !flags.contains(ShutdownFlags::NOSAVE) {
            engine.refuse_if_busy()?;
        }
        // The turns inside a script do not carry a shutdown on, so it cannot wait for the replicas.
        let flags = if engine.is_busy() { flags | ShutdownFlags::NOW } else { flags };
        tracing::info!("User requested shutdown...");
        self.begin(engine, path, flags)?;
        if self.awaits_replicas() {
            self.askers.push(client);
            engine.suspend(client);
        }
        Ok(())
    }

    /// The work of every turn. A failure has been logged, and leaves the node running.
    pub fn poll(&mut self, engine: &mut Engine, path: &mut DataPath) {
        if let Ok(signal) = self.signals.try_recv() {
            self.handle_signal(engine, path, signal);
        }
        let now = engine.clock().now();
        if let Phase::AwaitingHeir { flags, until } = self.phase
            && !self.try_handover(engine, path, flags)
            && (now >= until || !path.awaits_heir(engine))
        {
            self.phase = Phase::Running;
            _ = self.begin(engine, path, flags);
        }
        if let Phase::HandingOver { flags, until } = self.phase {
            let until = if path.is_handing_over() { until } else { until.min(now + REDIRECT_TIME) };
            self.phase = Phase::HandingOver { flags, until };
            if now >= until {
                self.phase = Phase::Running;
                _ = self.begin(engine, path, flags);
            }
        }
        if let Phase::AwaitingReplicas { flags, until } = self.phase
            && (lagging_replicas(engine, path) == 0 || now >= until)
        {
            _ = self.finish(engine, path, flags);
        }
    }

    fn handle_signal(&mut self, engine: &mut Engine, path: &mut DataPath, signal: Signal) {
        let (name, flags) = match signal {
            Signal::Terminate => ("SIGTERM", engine.config().shutdown_on_sigterm),
            Signal::Interrupt => ("SIGINT", engine.config().shutdown_on_sigint),
        };
        tracing::warn!("Received {name} scheduling shutdown...");
        let is_repeated = signal == Signal::Interrupt && self.awaits_replicas();
        if signal != Signal::Terminate || !self.begin_handover(engine, path, flags) {
            _ = self.begin(engine, path, if is_repeated { flags | ShutdownFlags::NOW } else { flags });
        }
    }

    /// Returns whether a handover is under way, and the shutdown follows it.
    fn begin_handover(&mut self, engine: &mut Engine, path: &mut DataPath, flags: ShutdownFlags) -> bool {
        let is_wanted = engine.config().shutdown_handover && !flags.contains(ShutdownFlags::NOW);
        if is_wanted
            && matches!(self.phase, Phase::Running)
            && !self.try_handover(engine, path, flags)
            && path.awaits_heir(engine)
        {
            tracing::info!("Waiting for a replica to complete its AOF, so that it can take over");
            let until = engine.clock().now() + Duration::from_secs(engine.config().shutdown_timeout);
            self.phase = Phase::AwaitingHeir { flags, until };
        }
        matches!(self.phase, Phase::AwaitingHeir { .. } | Phase::HandingOver { .. })
    }

    /// Returns whether a replica is taking over.
    fn try_handover(&mut self, engine: &mut Engine, path: &mut DataPath, flags: ShutdownFlags) -> bool {
        let has_heir = path.hand_over(engine);
        if has_heir {
            self.phase = Phase::HandingOver { flags, until: engine.clock().now() + HANDOVER_TIMEOUT };
        }
        has_heir
    }

    fn begin(&mut self, engine: &mut Engine, path: &mut DataPath, flags: ShutdownFlags) -> Outcome {
        let timeout = Duration::from_secs(engine.config().shutdown_timeout);
        if flags.contains(ShutdownFlags::NOW) || timeout.is_zero() || lagging_replicas(engine, path) == 0 {
            return self.finish(engine, path, flags);
        }
        if matches!(self.phase, Phase::Running) {
            tracing::info!("Waiting for replicas before shutting down");
            self.phase = Phase::AwaitingReplicas { flags, until: engine.clock().now() + timeout };
            path.replicator.update(engine, Replication::start_shutdown);
        }
        Ok(())
    }

    fn finish(&mut self, engine: &mut Engine, path: &mut DataPath, flags: ShutdownFlags) -> Outcome {
        if let count @ 1.. = lagging_replicas(engine, path) {
            tracing::warn!("Lagging replicas: {count} are not in sync when shutting down");
        }
        if !save(engine, path, flags) {
            self.abort(engine, path);
            return Err(FAILED);
        }
        path.disk.close(engine);
        if let Some(member) = &mut path.member {
            member.finish_saving();
        }
        process::tell_supervisor(engine.config(), "STOPPING=1");
        self.phase = Phase::Finished;
        Ok(())
    }

    fn abort(&mut self, engine: &mut Engine, path: &mut DataPath) {
        path.replicator.update(engine, |protocol, _| protocol.abort_shutdown());
        self.phase = Phase::Running;
        for id in self.askers.drain(..) {
            engine.answer(id, |reply| reply.error(FAILED.text()));
        }
    }
}

fn lagging_replicas(engine: &Engine, path: &DataPath) -> usize {
    path.replicator.protocol.lagging_replica_count(engine.log().offsets().replicas)
}

/// Returns whether the node may exit.
fn save(engine: &mut Engine, path: &mut DataPath, flags: ShutdownFlags) -> bool {
    let is_forced = flags.contains(ShutdownFlags::FORCE);
    let skips_first_rewrite = is_forced && !path.disk.aof().is_complete();
    if !engine.conditions().is_loading
        && !skips_first_rewrite
        && let Err(cause) = path.disk.aof_mut().flush(engine, path.replicator)
    {
        tracing::warn!("The AOF is not whole on disk: {cause}");
        if !is_forced {
            return false;
        }
    }
    let wants_save = flags.contains(ShutdownFlags::SAVE)
        || !engine.config().save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    if wants_save && !engine.config().is_sentinel && path.disk.may_save() {
        tracing::info!("Saving the final RDB snapshot before exiting");
        if path.disk.save_now(engine, path.replicator).is_err() && !is_forced {
            tracing::warn!("Error trying to save the DB, can't exit. Errors trying to shut down the server");
            return false;
        }
    }
    true
}
