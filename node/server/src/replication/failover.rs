//! FAILOVER: a primary pauses writes, waits until a replica has all of them, and swaps roles with it.

use keyfleet_config::Endpoint;
use keyfleet_engine::prelude::*;
use keyfleet_engine::{PauseReason, PauseScope};

use super::Replication;
use super::replicas::{Replica, source_ip};
use crate::node::Node;

pub enum Failover {
    /// No replica that could be chosen has a complete AOF. Writes go on until one has.
    AwaitingAof {
        target: Option<Endpoint>,
        deadline_ms: Option<i64>,
    },
    AwaitingSync {
        target: Option<Endpoint>,
        offset: u64,
        deadline_ms: Option<i64>,
        is_forced: bool,
    },
    /// This node follows the target, and has asked it to take over.
    InProgress,
}

fn endpoint_of(replica: &Replica, engine: &Engine) -> Endpoint {
    Endpoint { host: replica.host(engine), port: replica.introduction.port }
}

/// Writes stay paused until the heir is reached. Within a deployment a wrong address is found out, so
/// that need not wait for DNS, which may still have the address of the heir's last pod.
fn way_to(replica: &Replica, engine: &Engine) -> Endpoint {
    let announced = endpoint_of(replica, engine);
    if replica.introduction.is_ours {
        Endpoint { host: source_ip(engine, replica.client), ..announced }
    } else {
        announced
    }
}

pub fn failover(engine: &mut Engine, node: &mut Node, Call { args, reply, .. }: Call) -> Outcome {
    let replication = &mut node.replication;
    if engine.config.cluster_enabled {
        return Err(Error::new("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER instead."));
    }
    if matches!(args, [_, word] if word.eq_ignore_ascii_case(b"ABORT")) {
        replication.failover.as_ref().ok_or(Error::new("ERR No failover in progress."))?;
        replication.abort_failover(engine, "it was aborted by a user");
        reply.ok();
        return Ok(());
    }
    let (mut rest, mut target, mut deadline_ms, mut is_forced) = (&args[1..], None, None, false);
    while let [word, values @ ..] = rest {
        match (&*keyword(word), values) {
            (b"TIMEOUT", [ms, after @ ..]) if deadline_ms.is_none() => {
                let ms = Some(args::integer(ms)?)
                    .filter(|&ms| ms > 0)
                    .ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?;
                (deadline_ms, rest) = (Some(engine.clock.now_ms().saturating_add(ms)), after);
            }
            (b"TO", [host, port, after @ ..]) if target.is_none() => {
                let (host, port) =
                    (String::from_utf8_lossy(host).into_owned(), args::integer(port)?.try_into().unwrap_or(0));
                (target, rest) = (Some(Endpoint { host, port }), after);
            }
            (b"FORCE", _) if !is_forced => (is_forced, rest) = (true, values),
            _ => return Err(Error::SYNTAX),
        }
    }
    let chosen = target
        .as_ref()
        .map(|target| replication.replicas.all.iter().find(|replica| endpoint_of(replica, engine) == *target));
    let refusal = match chosen {
        _ if replication.failover.is_some() || replication.is_handing_over() => "FAILOVER already in progress.",
        _ if !replication.leads() => "FAILOVER is not valid when server is a replica.",
        _ if replication.replicas.all.is_empty() => "FAILOVER requires connected replicas.",
        _ if is_forced && (deadline_ms.is_none() || target.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "FAILOVER target replica is not online.",
        _ => {
            tracing::info!("FAILOVER requested");
            if !is_forced && replication.must_await_aof(engine, target.as_ref()) {
                replication.failover = Some(Failover::AwaitingAof { target, deadline_ms });
            } else {
                replication.pause_for_failover(engine, target, deadline_ms, is_forced);
            }
            reply.ok();
            return Ok(());
        }
    };
    Err(error!("ERR {refusal}"))
}

impl Replication {
    /// The replicas that are online, or only `target` if there is one.
    fn candidates(&self, engine: &Engine, target: Option<&Endpoint>) -> impl Iterator<Item = &Replica> {
        let is_wanted = move |replica: &Replica| target.is_none_or(|target| *target == endpoint_of(replica, engine));
        self.replicas.all.iter().filter(move |replica| replica.is_online() && is_wanted(replica))
    }

    fn must_await_aof(&self, engine: &Engine, target: Option<&Endpoint>) -> bool {
        let mut candidates = self.candidates(engine, target).peekable();
        candidates.peek().is_some() && candidates.all(|replica| replica.is_aof_incomplete)
    }

    fn pause_for_failover(
        &mut self,
        engine: &mut Engine,
        target: Option<Endpoint>,
        deadline_ms: Option<i64>,
        is_forced: bool,
    ) {
        self.failover = Some(Failover::AwaitingSync { target, offset: self.offset(engine), deadline_ms, is_forced });
        self.ask_for_acks(engine);
        engine.pauses.start(PauseReason::Failover, PauseScope::Writes, i64::MAX);
    }

    pub(super) fn poll_failover(&mut self, engine: &mut Engine) {
        match &self.failover {
            None => {}
            Some(Failover::AwaitingAof { target, deadline_ms }) => {
                if deadline_ms.is_some_and(|at_ms| at_ms <= engine.clock.now_ms()) {
                    self.abort_failover(engine, "no replica completed its AOF before the timeout");
                } else if self.candidates(engine, target.as_ref()).any(|replica| !replica.is_aof_incomplete) {
                    self.pause_for_failover(engine, target.clone(), *deadline_ms, false);
                }
            }
            Some(Failover::AwaitingSync { target, offset, deadline_ms, is_forced }) => {
                let found = self
                    .candidates(engine, target.as_ref())
                    .find(|replica| replica.acked_offset >= *offset && !replica.is_aof_incomplete)
                    .map(|replica| way_to(replica, engine));
                let is_late = deadline_ms.is_some_and(|at_ms| at_ms <= engine.clock.now_ms());
                if let Some(primary) = found.or_else(|| target.clone().filter(|_| is_late && *is_forced)) {
                    self.failover = Some(Failover::InProgress);
                    self.follow(engine, primary);
                    self.upstream.iter_mut().for_each(|upstream| upstream.is_failover = true);
                } else if is_late {
                    self.abort_failover(engine, "no replica caught up before the timeout");
                }
            }
            Some(Failover::InProgress) => match &self.upstream {
                Some(upstream) if upstream.failed_attempts > 0 => {
                    self.abort_failover(engine, "the target did not take over")
                }
                Some(upstream) if upstream.is_failover => {}
                _ => self.end_failover(engine),
            },
        }
    }

    fn abort_failover(&mut self, engine: &mut Engine, reason: &str) {
        tracing::info!("FAILOVER has ended, since {reason}");
        self.promote(engine);
        self.end_failover(engine);
    }

    fn end_failover(&mut self, engine: &mut Engine) {
        self.failover = None;
        engine.end_pause(PauseReason::Failover);
    }

    pub(super) fn failover_state(&self) -> &'static str {
        match self.failover {
            None => "no-failover",
            Some(Failover::AwaitingAof { .. } | Failover::AwaitingSync { .. }) => "waiting-for-sync",
            Some(Failover::InProgress) => "failover-in-progress",
        }
    }
}
