//! The state of replication on one node, and the work of each turn.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;
use keyfleet_config::Config;
use keyfleet_log::Log;
use keyfleet_position::{Position, ReplicationPoint, Term};

use crate::contact::Contact;
use crate::handover::Handovers;
use crate::history::History;
use crate::lease::Lease;
use crate::replicas::{Replica, Replicas};
use crate::transfer::Transfer;
use crate::waits::Waits;
use crate::{Action, AofState, ClusterState, LinkId, Links, Role, Turn};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SyncCounters {
    pub full: u64,
    pub partial: u64,
    pub partial_refused: u64,
    pub promotions: u64,
}

pub struct Replication {
    pub(crate) role: Role,
    pub(crate) history: History,
    /// On a replica: the database that the primary's stream has selected.
    pub(crate) stream_db: usize,
    /// The greatest term that a sentinel has seen, which this node's next must exceed.
    pub(crate) told_term: Term,
    pub(crate) cluster: ClusterState,
    pub(crate) aof: AofState,
    pub(crate) replicas: Replicas,
    pub(crate) transfer: Option<Transfer>,
    pub(crate) handovers: Handovers,
    pub(crate) waits: Waits,
    pub(crate) contact: Contact,
    pub(crate) lease: Lease,
    pub(crate) actions: VecDeque<Action>,
    pub counters: SyncCounters,
    last_check: Instant,
    last_ping: Instant,
    pub(crate) last_had_replicas: Instant,
}

impl Replication {
    /// `seed` must be unpredictable, since history ids are made from it.
    pub fn new(now: Instant, seed: u64) -> Self {
        Self {
            role: Role::Primary,
            history: History::new(Rng::with_seed(seed)),
            stream_db: 0,
            told_term: Term::FIRST,
            cluster: ClusterState::default(),
            aof: AofState::default(),
            replicas: Replicas::default(),
            transfer: None,
            handovers: Handovers::default(),
            waits: Waits::default(),
            contact: Contact::new(now),
            lease: Lease::default(),
            actions: VecDeque::new(),
            counters: SyncCounters::default(),
            last_check: now,
            last_ping: now,
            last_had_replicas: now,
        }
    }

    #[inline]
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The work of every turn, after the clients' requests and the AOF's. Until the data has been
    /// loaded at start, `may_connect` is false.
    pub fn poll(&mut self, turn: &mut Turn<'_>, aof: AofState, may_connect: bool) {
        self.aof = aof;
        self.note_own_writes(turn);
        self.poll_upstream(turn, may_connect && !self.cluster.is_primary_unverified);
        if !turn.is_paused && self.waits.take_need_for_acks() {
            self.ask_for_acks(turn);
        }
        if !self.replicas.is_empty() || self.transfer.is_some() {
            self.last_had_replicas = turn.now;
            let overflows = self.replicas.prune(turn);
            self.actions.extend((0..overflows).map(|_| Action::CountOverflow));
            self.poll_transfer(turn);
        }
        self.poll_handovers(turn);
        self.replicas.send_stream(turn);
        turn.log.resize_backlog(turn.config.repl_backlog_size);
    }

    /// The part of [`Self::poll`] that goes on during a long script, and just before the process ends.
    pub fn send_stream(&mut self, turn: &mut Turn<'_>) {
        self.replicas.send_stream(turn);
    }

    /// Whether [`Self::poll`] has work that waits for nothing.
    pub fn has_work(&self, log: &Log, state_of: impl Fn(LinkId) -> Option<crate::LinkState>) -> bool {
        self.replicas.iter().any(|replica| replica.can_take_stream(log, &state_of))
            || self.link_to_primary().is_some_and(|link| state_of(link).is_none())
    }

    /// When [`Self::poll`] next has work that no event announces.
    pub fn next_timer(&self) -> Option<Instant> {
        match self.role.upstream() {
            Some(upstream) => upstream.next_attempt().filter(|_| !self.cluster.is_primary_unverified),
            None => self.waits.next_deadline(),
        }
    }

    /// The periodic work. Call it at least once a second.
    pub fn run_cron(&mut self, turn: &mut Turn<'_>) {
        self.check_primary_link(turn);
        if turn.now < self.last_check + CHECK_INTERVAL {
            return;
        }
        self.last_check = turn.now;
        self.replicas.check_links(turn);
        let ping_period = Duration::from_secs(turn.config.repl_ping_replica_period);
        if turn.now >= self.last_ping + ping_period && !turn.is_paused {
            self.last_ping = turn.now;
            self.send_control(turn, &["PING"]);
        }
        let unused_seconds = turn.now.duration_since(self.last_had_replicas).as_secs();
        let is_unused = (1..=unused_seconds).contains(&turn.config.repl_backlog_ttl) && self.replicas.is_empty();
        if is_unused && self.role.is_primary() && turn.log.backlog().is_some() {
            tracing::info!("Replication backlog freed after {unused_seconds} seconds without connected replicas");
            self.history.set_backlog(turn.log, None);
        }
    }

    /// What ranks this copy among the others. `changes` is as in [`Turn`].
    pub fn position(&self, log: &Log, changes: u64) -> Position {
        self.history.position(log.offsets().replicas, self.role.is_primary().then_some(changes))
    }

    /// Where the data stands, to be saved with it. As in Redis a node without a backlog saves none,
    /// unless a restart will compare copies.
    pub fn point(&self, config: &Config, log: &Log, changes: u64) -> Option<ReplicationPoint> {
        let offset = log.offsets().replicas;
        let is_saved = log.backlog().is_some() || config.safe_restart && offset > 0;
        is_saved.then(|| ReplicationPoint {
            id: self.history.id.clone(),
            offset,
            db: if self.role.is_primary() { log.selected_db().unwrap_or(0) } else { self.stream_db },
            position: self.position(log, changes),
        })
    }

    /// DEBUG CHANGE-REPL-ID.
    pub fn disown_history(&mut self) {
        self.history.disown();
    }

    pub fn link_to_primary(&self) -> Option<LinkId> {
        self.role.upstream()?.link()
    }

    pub fn replica_links(&self) -> impl Iterator<Item = LinkId> {
        self.replicas.iter().map(|replica| replica.link)
    }

    /// How many replicas get the stream from here on, now or after their snapshot.
    pub fn fed_replica_count(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.is_fed()).count()
    }

    /// How much of the log waits for the slowest replica.
    pub fn pinned_bytes(&self, log: &Log) -> u64 {
        self.replicas.iter().map(|replica| replica.pinned_bytes(log)).max().unwrap_or(0)
    }

    /// Whether writes must be refused, for `min-replicas-to-write` or `isolation-timeout`.
    pub fn lacks_replicas(&self, config: &Config, now: Instant) -> bool {
        self.contact.is_lost()
            || self.good_replica_count(config, now).is_some_and(|count| count < config.min_replicas_to_write)
    }

    /// The replicas that count for `min-replicas-to-write`, if that rule applies.
    pub(crate) fn good_replica_count(&self, config: &Config, now: Instant) -> Option<usize> {
        let applies = self.role.is_primary() && config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0;
        let is_good = |replica: &&Replica| replica.lag_seconds(now) <= config.min_replicas_max_lag;
        applies.then(|| self.replicas.online().filter(is_good).count())
    }

    /// Asks every replica how far it is. The question itself adds to the stream.
    pub(crate) fn ask_for_acks(&self, turn: &mut Turn<'_>) {
        self.send_control(turn, &["REPLCONF", "GETACK", "*"]);
    }

    fn send_control(&self, turn: &mut Turn<'_>, words: &[&str]) {
        if !self.replicas.is_empty() {
            turn.log.push_control(words, turn.now_ms);
        }
    }

    /// Moves a primary's position past the writes that it has made.
    pub(crate) fn note_own_writes(&mut self, turn: &Turn<'_>) {
        if self.role.is_primary() {
            self.history.note_changes(turn.offset(), turn.changes);
        }
    }
}

/// Puts bytes on a link, unless it is closing.
pub(crate) fn send(links: &mut dyn Links, link: LinkId, write: impl FnOnce(&mut keyfleet_resp::Replies)) {
    if let Some(output) = links.output(link) {
        write(output);
    }
}
