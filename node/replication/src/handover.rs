//! Pause, catch up, hand over: the one way in which a primary gives up its role and loses no write.
//!
//! Writes pause, so the offset stands still. The node waits until replicas have acknowledged that offset.
//! What comes then depends on the [`Purpose`]. A node can have several at once, as when it is told to
//! shut down during a FAILOVER.

use std::time::{Duration, Instant};

use keyfleet_config::{Config, Endpoint};

use crate::replicas::Replica;
use crate::role::has_sentinels;
use crate::{Action, Refusal, Replication, SyncRefusal, Turn};

/// How long a resignation waits for every replica to catch up, before one is enough.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);
const RESIGNATION_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// FAILOVER: follow a replica that has caught up, and ask it to take over.
    Failover,
    /// Await a role, so that the sentinels choose a successor.
    Resignation,
    /// A replica has asked over the cluster bus. It sees there when it has caught up, and then stands for election.
    Election,
    /// Let the process end.
    Shutdown,
}

/// Why writes are paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    Failover,
    Shutdown,
}

#[derive(Default)]
pub struct FailoverRequest {
    pub target: Option<Endpoint>,
    pub timeout: Option<Duration>,
    /// At the timeout, hand over to the target even if it has not caught up.
    pub is_forced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// No replica that could be chosen has a complete AOF. Writes go on until one has.
    AwaitingHeir,
    /// New writes are paused, but the transaction that asked for the handover may still add its own.
    Pausing,
    CatchingUp {
        offset: u64,
        since: Instant,
    },
    /// This node follows the heir, and has asked it to take over.
    Switching,
}

struct Handover {
    purpose: Purpose,
    phase: Phase,
    deadline: Option<Instant>,
    target: Option<Endpoint>,
    is_forced: bool,
}

#[derive(Default)]
pub struct Handovers(Vec<Handover>);

impl Handovers {
    pub fn has(&self, purpose: Purpose) -> bool {
        self.get(purpose).is_some()
    }

    pub fn end(&mut self, purpose: Purpose) {
        self.0.retain(|handover| handover.purpose != purpose);
    }

    fn get(&self, purpose: Purpose) -> Option<&Handover> {
        self.0.iter().find(|handover| handover.purpose == purpose)
    }

    fn add(&mut self, now: Instant, purpose: Purpose, request: FailoverRequest) {
        let FailoverRequest { target, timeout, is_forced } = request;
        let deadline = timeout.and_then(|timeout| now.checked_add(timeout));
        self.0.push(Handover { purpose, phase: Phase::AwaitingHeir, deadline, target, is_forced });
    }

    fn enter(&mut self, purpose: Purpose, phase: Phase) {
        if let Some(handover) = self.0.iter_mut().find(|handover| handover.purpose == purpose) {
            handover.phase = phase;
        }
    }

    /// For INFO.
    pub fn failover_state(&self) -> &'static str {
        match self.get(Purpose::Failover).map(|failover| failover.phase) {
            None => "no-failover",
            Some(Phase::AwaitingHeir | Phase::Pausing | Phase::CatchingUp { .. }) => "waiting-for-sync",
            Some(Phase::Switching) => "failover-in-progress",
        }
    }
}

impl Handover {
    fn is_late(&self, now: Instant) -> bool {
        self.deadline.is_some_and(|deadline| now >= deadline)
    }

    fn may_choose(&self, replica: &Replica) -> bool {
        replica.is_online() && self.target.as_ref().is_none_or(|target| *target == replica.endpoint())
    }

    fn has_caught_up(&self, replica: &Replica) -> bool {
        matches!(self.phase, Phase::CatchingUp { offset, .. } if replica.acked.offset >= offset)
    }

    /// A replica whose AOF is not complete could acknowledge no write.
    fn is_heir(&self, replica: &Replica) -> bool {
        self.may_choose(replica) && self.has_caught_up(replica) && !replica.acked.is_aof_incomplete
    }
}

/// Writes stay paused until the heir is reached. Within a deployment a wrong address is found out, so
/// that need not wait for DNS, which may still have the address of the heir's last pod.
fn way_to(heir: &Replica) -> Endpoint {
    if heir.introduction.is_ours {
        Endpoint { host: heir.source_ip.clone(), ..heir.endpoint() }
    } else {
        heir.endpoint()
    }
}

impl Replication {
    /// The host must pause writes while this is true of either reason.
    pub fn pauses_writes(&self, pause: Pause) -> bool {
        let is_pausing = |handover: &Handover| {
            handover.phase != Phase::AwaitingHeir
                && (handover.purpose == Purpose::Shutdown) == (pause == Pause::Shutdown)
        };
        // A restarted primary must not get ahead of its replicas by expiring keys.
        let is_recovering = self.cluster.sync_refusal == Some(SyncRefusal::Recovering);
        self.handovers.0.iter().any(is_pausing) || is_recovering && pause == Pause::Failover
    }

    /// FAILOVER.
    pub fn start_failover(&mut self, turn: &mut Turn<'_>, request: FailoverRequest) -> Result<(), Refusal> {
        let find = |target: &Endpoint| self.replicas.iter().find(|replica| replica.endpoint() == *target);
        match request.target.as_ref().map(find) {
            _ if self.handovers.has(Purpose::Failover) || self.is_resigning() => {
                Err("ERR FAILOVER already in progress.")
            }
            _ if !self.role.is_primary() => Err("ERR FAILOVER is not valid when server is a replica."),
            _ if self.replicas.is_empty() => Err("ERR FAILOVER requires connected replicas."),
            _ if request.is_forced && (request.timeout.is_none() || request.target.is_none()) => {
                Err("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")
            }
            Some(None) => Err("ERR FAILOVER target HOST and PORT is not a replica."),
            Some(Some(replica)) if !replica.is_online() => Err("ERR FAILOVER target replica is not online."),
            _ => Ok(()),
        }?;
        tracing::info!("FAILOVER requested");
        self.handovers.add(turn.now, Purpose::Failover, request);
        let failover = self.handovers.get(Purpose::Failover).expect("it has just been added");
        let mut candidates = self.replicas.iter().filter(|replica| failover.may_choose(replica)).peekable();
        let must_await_aof = candidates.peek().is_some() && candidates.all(|replica| replica.acked.is_aof_incomplete);
        drop(candidates);
        if failover.is_forced || !must_await_aof {
            self.handovers.enter(Purpose::Failover, Phase::Pausing);
        }
        Ok(())
    }

    /// FAILOVER ABORT.
    pub fn abort_failover(&mut self, turn: &mut Turn<'_>) -> Result<(), Refusal> {
        if !self.handovers.has(Purpose::Failover) {
            return Err("ERR No failover in progress.");
        }
        self.give_up_failover(turn, "it was aborted by a user");
        Ok(())
    }

    /// Begins to step down for a successor of the sentinels' choice. Returns false if there can be none.
    pub fn resign(&mut self, turn: &mut Turn<'_>) -> bool {
        if !self.possible_successors(turn.config).any(|replica| !replica.acked.is_aof_incomplete) {
            return false;
        }
        tracing::info!("Handing the primary role over through the sentinels");
        self.handovers.end(Purpose::Resignation);
        let request = FailoverRequest { timeout: Some(RESIGNATION_TIMEOUT), ..FailoverRequest::default() };
        self.handovers.add(turn.now, Purpose::Resignation, request);
        self.pause(turn, Purpose::Resignation);
        true
    }

    /// Whether [`Self::resign`] would find a successor if a replica finished its AOF.
    pub fn awaits_successor(&self, config: &Config) -> bool {
        self.possible_successors(config).any(|replica| replica.acked.is_aof_incomplete)
    }

    fn possible_successors(&self, config: &Config) -> impl Iterator<Item = &Replica> + use<'_> {
        let may_resign = has_sentinels(config) && self.role.is_primary() && !self.handovers.has(Purpose::Failover);
        self.replicas.online().filter(move |replica| may_resign && replica.introduction.is_ours)
    }

    /// The replicas leave as soon as one of them leads.
    pub fn is_resigning(&self) -> bool {
        (self.handovers.has(Purpose::Resignation) || self.role.is_awaiting()) && !self.replicas.is_empty()
    }

    pub(crate) fn follow_cluster_handover(&mut self, turn: &Turn<'_>) {
        if !self.cluster.is_handing_over {
            self.handovers.end(Purpose::Election);
        } else if !self.handovers.has(Purpose::Election) {
            // The bus has already told the replica the final offset, so nothing may be added to the stream.
            self.handovers.add(turn.now, Purpose::Election, FailoverRequest::default());
            self.handovers.enter(Purpose::Election, Phase::CatchingUp { offset: turn.offset(), since: turn.now });
        }
    }

    /// Pauses writes so that every replica can catch up before the process ends.
    pub fn start_shutdown(&mut self, turn: &mut Turn<'_>) {
        self.handovers.add(turn.now, Purpose::Shutdown, FailoverRequest::default());
        self.pause(turn, Purpose::Shutdown);
    }

    pub fn abort_shutdown(&mut self) {
        self.handovers.end(Purpose::Shutdown);
    }

    /// How many replicas lack writes that a shutdown would wait for. `offset` is the stream's.
    pub fn lagging_replica_count(&self, offset: u64) -> usize {
        let offset = match self.handovers.get(Purpose::Shutdown).map(|shutdown| shutdown.phase) {
            Some(Phase::CatchingUp { offset, .. }) => offset,
            _ => offset,
        };
        self.replicas.iter().filter(|replica| replica.acked.offset < offset && !replica.is_legacy).count()
    }

    fn pause(&mut self, turn: &mut Turn<'_>, purpose: Purpose) {
        self.handovers.enter(purpose, Phase::CatchingUp { offset: turn.offset(), since: turn.now });
        self.ask_for_acks(turn);
    }

    pub(crate) fn poll_handovers(&mut self, turn: &mut Turn<'_>) {
        self.poll_failover(turn);
        self.poll_resignation(turn);
    }

    fn poll_failover(&mut self, turn: &mut Turn<'_>) {
        let Some(failover) = self.handovers.get(Purpose::Failover) else { return };
        let is_late = failover.is_late(turn.now);
        match failover.phase {
            Phase::AwaitingHeir if is_late => {
                self.give_up_failover(turn, "no replica completed its AOF before the timeout")
            }
            Phase::AwaitingHeir => {
                if self.replicas.iter().any(|replica| failover.may_choose(replica) && !replica.acked.is_aof_incomplete)
                {
                    self.pause(turn, Purpose::Failover);
                }
            }
            Phase::Pausing => self.pause(turn, Purpose::Failover),
            Phase::CatchingUp { .. } => {
                let heir = self.replicas.iter().find(|replica| failover.is_heir(replica)).map(way_to);
                if let Some(heir) = heir.or_else(|| failover.target.clone().filter(|_| is_late && failover.is_forced)) {
                    self.handovers.enter(Purpose::Failover, Phase::Switching);
                    self.follow(turn, heir);
                    self.role.upstream_mut().expect("it has just begun to follow").asks_to_take_over = true;
                } else if is_late {
                    self.give_up_failover(turn, "no replica caught up before the timeout");
                }
            }
            Phase::Switching => match self.role.upstream() {
                Some(upstream) if upstream.failed_attempts > 0 => {
                    self.give_up_failover(turn, "the target did not take over")
                }
                Some(upstream) if upstream.asks_to_take_over => {}
                _ => self.handovers.end(Purpose::Failover),
            },
        }
    }

    fn give_up_failover(&mut self, turn: &mut Turn<'_>, reason: &str) {
        tracing::info!("FAILOVER has ended, since {reason}");
        self.promote(turn);
        self.handovers.end(Purpose::Failover);
    }

    fn poll_resignation(&mut self, turn: &mut Turn<'_>) {
        let Some(resignation) = self.handovers.get(Purpose::Resignation) else { return };
        let Phase::CatchingUp { since, .. } = resignation.phase else { return };
        let has_heir = self.replicas.iter().any(|replica| resignation.is_heir(replica));
        let has_stragglers = self.replicas.online().any(|replica| !resignation.has_caught_up(replica));
        if has_heir && (!has_stragglers || turn.now > since + STRAGGLER_PATIENCE) {
            self.await_role(turn);
            // Sentinels ask for INFO as soon as they are back.
            self.actions.push_back(Action::CloseClients);
        } else if resignation.is_late(turn.now) {
            self.handovers.end(Purpose::Resignation);
        }
    }
}
