//! The source's side of an atomic move.

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep};
use keyfleet_config::ClientClass;
use keyfleet_resp::encode_request;
use keyfleet_store::buffer_limit::{BufferLimit, Usage};

use super::copier::Copier;
use super::protocol::{self, ABANDONED};
use super::report::{End, Report};
use super::{Cleaner, Digest, Host, Sender, Trouble, check};

/// Writes stop once the target is no further behind than this, or after so many tries.
const NEARLY_THERE_BYTES: usize = 256 * 1024;
const MAX_CATCH_UP_ROUNDS: u32 = 16;
/// How long to wait before asking a target again that had no snapshot to spare.
const BUSY_RETRY_MS: Millis = 100;
/// Beyond the node timeout, so that a source which is cut off has noticed by then.
const DOUBT_MARGIN_MS: Millis = 2000;
/// A turn that comes this much later than the last means that the process stood still.
const STALL_MS: Millis = 1000;

#[derive(Clone, Copy)]
enum Phase {
    /// For the target to agree.
    Opening,
    Copying,
    /// For this time, and for the store to have a snapshot to spare.
    AwaitingCheck {
        not_before: Millis,
    },
    /// Both ends digest the slots. `has_compared` says that the target has been sent this end's digests.
    Checking {
        has_compared: bool,
    },
    /// `forwarded_bytes` is the copier's count when the target was last asked to sync.
    CatchingUp {
        rounds: u32,
        forwarded_bytes: usize,
    },
    /// Writes are stopped and the slots released, until the target's claim comes.
    Switching {
        /// Since when this node has been able to hear the claim without a break, and when it last looked.
        listening_since: Millis,
        polled_at: Millis,
    },
    /// The slots are gone, and their keys are being deleted.
    Cleaning,
}

pub struct Export {
    pub report: Report,
    phase: Phase,
    sender: Box<dyn Sender>,
    pub copier: Copier,
    digest: Option<Box<dyn Digest>>,
    /// The target knows how to check what has arrived.
    is_checked: bool,
    limit: BufferLimit,
    /// A change that the target cannot be given.
    pub fault: Option<String>,
    flushes_at_start: u64,
}

impl Export {
    pub fn start(host: &mut dyn Host, report: Report, mut sender: Box<dyn Sender>) -> Self {
        let config = host.config();
        let mut log_in = |words: &[&[u8]]| {
            let mut request = Vec::new();
            encode_request(&mut request, words);
            sender.ask(request);
        };
        match (&config.masteruser[..], &config.masterauth[..]) {
            (_, []) => {}
            ([], password) => log_in(&[b"AUTH", password]),
            (user, password) => log_in(&[b"AUTH", user, password]),
        }
        let ids = [&report.name, &report.source, &report.target].map(ToString::to_string);
        let words: Vec<_> = ["BEGIN".into()].into_iter().chain(ids).chain(super::edges(&report.slots)).collect();
        sender.ask(protocol::request(&words.iter().map(String::as_bytes).collect::<Vec<_>>()));
        Self {
            phase: Phase::Opening,
            sender,
            copier: Copier::new(report.slots.clone()),
            digest: None,
            is_checked: false,
            limit: BufferLimit::new(host.budget()),
            fault: None,
            flushes_at_start: host.state().flush_count,
            report,
        }
    }

    pub fn wants_effects(&self) -> bool {
        self.can_be_cancelled()
    }

    /// Call it once the turn's changes have been added to the copier.
    pub fn forward_changes(&mut self, host: &mut dyn Host) {
        self.copier.forward_changes(host.keyspace_mut(), &mut *self.sender);
    }

    pub fn has_work(&self) -> bool {
        self.copier.has_work() || self.digest.as_ref().is_some_and(|digest| digest.has_work())
    }

    /// All that waits for the target or for the digest.
    pub fn held_bytes(&self) -> usize {
        self.sender.effect_bytes()
            + self.copier.snapshot_bytes()
            + self.digest.as_ref().map_or(0, |digest| digest.held_bytes())
    }

    pub fn stops_writes(&self) -> bool {
        matches!(self.phase, Phase::Switching { .. })
    }

    pub fn can_be_cancelled(&self) -> bool {
        !matches!(self.phase, Phase::Switching { .. } | Phase::Cleaning)
    }

    pub fn close(mut self, host: &mut dyn Host, end: End) -> Report {
        self.copier.abandon(host.keyspace_mut());
        self.abandon_digest(host);
        self.report.close(end, host.state().now_ms);
        self.report
    }

    /// Returns how the move ended, once it has.
    pub fn advance(
        &mut self,
        host: &mut dyn Host,
        now: Millis,
        cluster: &mut Cluster,
        cleaner: &Cleaner,
        limit_bytes: usize,
    ) -> Option<End> {
        let delivery = self.sender.poll();
        if let Ok(true) = delivery {
            self.report.heard_ms = host.state().now_ms;
        }
        self.report.unsent_bytes = self.sender.effect_bytes();
        match self.phase {
            Phase::Switching { mut listening_since, polled_at } => {
                if now > polled_at + STALL_MS || !is_in_touch(now, cluster) {
                    listening_since = now;
                }
                self.phase = Phase::Switching { listening_since, polled_at: now };
                let until = listening_since + cluster.settings().node_timeout_ms + DOUBT_MARGIN_MS;
                self.await_claim(host, now, until, cluster, delivery.err())
            }
            Phase::Cleaning => cleaner.doomed.intersection(&self.report.slots).is_empty().then_some(End::Success),
            _ => {
                let obstacle = delivery.err().map(describe).or_else(|| self.obstacle(host, cluster, limit_bytes));
                if obstacle.is_none() {
                    self.carry_on(host, now, cluster);
                }
                obstacle.map(End::Failed)
            }
        }
    }

    fn obstacle(&mut self, host: &mut dyn Host, cluster: &Cluster, limit_bytes: usize) -> Option<String> {
        let topology = cluster.topology();
        let replica_limit = host.config().client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes as usize;
        let is_sending = self.sender.effect_bytes() + self.copier.snapshot_bytes() > 0;
        let usage = Usage {
            held_bytes: self.held_bytes(),
            limit_bytes,
            progress: self.sender.sent_bytes(),
            is_computing: !is_sending,
        };
        if !self.report.slots.difference(&topology.myself.slots).is_empty() {
            Some("This node no longer owns the slots".into())
        } else if !topology.get(self.report.target).is_some_and(|node| node.is_primary() && !node.is_failed()) {
            Some("The target is no longer a working primary".into())
        } else if host.state().flush_count != self.flushes_at_start {
            Some("The data was flushed".into())
        } else if replica_limit != 0 && self.sender.effect_bytes() > replica_limit {
            Some("The target fell further behind than the replica class of client-output-buffer-limit allows".into())
        } else if !self.limit.enforce(host.budget(), usage) {
            Some(format!("The target fell further behind than slot-move-buffer-limit allows ({limit_bytes} bytes)"))
        } else {
            self.fault.take()
        }
    }

    fn carry_on(&mut self, host: &mut dyn Host, now: Millis, cluster: &mut Cluster) {
        let now_ms = host.state().now_ms;
        if let (Phase::Opening, Some(answer)) = (self.phase, self.sender.answer()) {
            self.is_checked = answer == protocol::VERSION_2;
            self.phase = Phase::Copying;
            self.report.enter("snapshotting", now_ms);
        }
        if let Phase::Copying = self.phase {
            self.copier.advance(host.keyspace_mut(), &mut *self.sender);
            if self.copier.is_done() {
                self.report.enter("replicating", now_ms);
                self.phase = Phase::AwaitingCheck { not_before: now };
            }
        }
        match self.phase {
            Phase::AwaitingCheck { .. } if !self.is_checked => self.catch_up(0),
            // A snapshot that began sooner would share values with the copier's, for no gain.
            Phase::AwaitingCheck { not_before } if now >= not_before && self.copier.snapshot_bytes() == 0 => {
                self.start_check(host);
            }
            Phase::Checking { has_compared } => self.advance_check(host, now, has_compared),
            Phase::CatchingUp { rounds, forwarded_bytes } if self.sender.answer().is_some() => {
                let behind_bytes = self.copier.forwarded_bytes - forwarded_bytes;
                let has_saved_marks = cluster.saved_revision() == cluster.revision();
                if behind_bytes > NEARLY_THERE_BYTES && rounds < MAX_CATCH_UP_ROUNDS {
                    self.limit.tighten();
                    self.catch_up(rounds + 1);
                } else if cluster.outage().is_none() && !cluster.writes_paused() && has_saved_marks {
                    self.report.enter("failover-granted", now_ms);
                    self.switch(host, now, cluster);
                }
            }
            _ => {}
        }
    }

    fn start_check(&mut self, host: &mut dyn Host) {
        if let Some(digest) = host.start_digest(&self.report.slots) {
            self.digest = Some(digest);
            self.sender.ask(protocol::request(&[b"DIGEST"]));
            self.phase = Phase::Checking { has_compared: false };
        }
    }

    /// A target whose digests differ answers with an error, which ends the move.
    fn advance_check(&mut self, host: &mut dyn Host, now: Millis, has_compared: bool) {
        let Some(digest) = &mut self.digest else { return };
        digest.advance(host.keyspace_mut());
        match (self.sender.answer(), digest.digests()) {
            (Some(protocol::BUSY), _) => {
                self.abandon_digest(host);
                self.phase = Phase::AwaitingCheck { not_before: now + BUSY_RETRY_MS };
            }
            (Some(answer), Some(digests)) if !has_compared || answer == protocol::PENDING => {
                self.sender.ask(protocol::request(&[b"EXPECT", digests]));
                self.phase = Phase::Checking { has_compared: true };
            }
            (Some(_), Some(_)) => self.catch_up(0),
            _ => {}
        }
    }

    fn abandon_digest(&mut self, host: &mut dyn Host) {
        if let Some(mut digest) = self.digest.take() {
            digest.abandon(host.keyspace_mut());
        }
    }

    fn catch_up(&mut self, rounds: u32) {
        self.sender.ask(protocol::request(&[b"SYNC"]));
        self.phase = Phase::CatchingUp { rounds, forwarded_bytes: self.copier.forwarded_bytes };
    }

    fn switch(&mut self, host: &dyn Host, now: Millis, cluster: &mut Cluster) {
        _ = cluster.handle_command(now, Command::Move(MoveStep::Release(self.report.slots.clone())));
        let epoch = cluster.topology().current_epoch.to_string();
        let counts = check::counts(host.keyspace(), &self.report.slots);
        let mut words = vec![&b"COMMIT"[..], epoch.as_bytes()];
        words.extend(self.is_checked.then_some(&counts[..]));
        self.sender.ask(protocol::request(&words));
        self.phase = Phase::Switching { listening_since: now, polled_at: now };
    }

    /// Only the bus can say that the target has the slots, and only a refusal that it never will.
    fn await_claim(
        &mut self,
        host: &dyn Host,
        now: Millis,
        until: Millis,
        cluster: &mut Cluster,
        trouble: Option<Trouble>,
    ) -> Option<End> {
        let topology = cluster.topology();
        let slots = self.report.slots.clone();
        if topology.head_of(&topology.myself).slots.intersection(&slots).is_empty()
            || topology.myself.primary() == Some(self.report.target)
        {
            self.phase = Phase::Cleaning;
            self.report.enter("cleaning-up", host.state().now_ms);
            return None;
        }
        let reason = match trouble {
            _ if !topology.myself.is_primary() => "This node was replaced during the switch".into(),
            _ if !is_in_touch(now, cluster) => return None,
            Some(Trouble::Refused(error)) if error.starts_with(ABANDONED) => describe(Trouble::Refused(error)),
            _ if now > until => "The target never claimed the slots".into(),
            _ => return None,
        };
        _ = cluster.handle_command(now, Command::Move(MoveStep::Reclaim(slots)));
        Some(End::Failed(reason))
    }
}

/// A node that is cut off or has stood still may have been replaced, and the new epoch of a reclaim would undo that.
fn is_in_touch(now: Millis, cluster: &Cluster) -> bool {
    cluster.topology().reaches_majority() && !cluster.may_be_replaced(now)
}

fn describe(trouble: Trouble) -> String {
    match trouble {
        Trouble::Refused(error) => format!("The target refused: {error}"),
        Trouble::Broken(error) => format!("The connection to the target failed: {error}"),
    }
}
