//! Replication, with Redis's PSYNC2 protocol.
//!
//! A primary's stream is the engine's effects. A replica's stream is the very bytes that its primary
//! sent, so that offsets mean the same along a chain and after a failover.

mod attempt;
mod commands;
mod failover;
mod handshake;
mod history;
mod info;
mod lease;
mod replicas;
mod standing;
mod transfer;
mod upstream;
mod waits;
mod wire;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use commands::commands;
use failover::Failover;
use history::History;
pub use history::is_history_id;
use keyfleet_config::Endpoint;
use keyfleet_engine::client::ClientId;
use keyfleet_engine::{Engine, Error, Role};
use keyfleet_platform::Background;
use keyfleet_position::{Position, Term};
use keyfleet_resp::{Piece, Request};
use lease::Lease;
use replicas::Replicas;
pub use standing::is_sentinel;
use standing::{Contact, Standing};
use upstream::{Disk, Follower, Link, Upstream};
use waits::Waits;

use crate::net::Network;
use crate::persistence::{Persistence, ReplicationPoint};

const DEMOTED: Error =
    Error::new("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");

#[derive(Default)]
pub struct SyncCounters {
    pub full: u64,
    pub partial: u64,
    pub partial_refused: u64,
    pub promotions: u64,
}

pub struct Replication {
    background: Background,
    pub history: History,
    /// In a cluster, while this node owns slots: its config epoch.
    pub cluster_epoch: Option<u64>,
    /// The greatest term that a sentinel has seen, which this node's next must exceed.
    told_term: Term,
    /// There should be an AOF, and a restart would not find the present data in it yet.
    is_aof_incomplete: bool,
    /// On a replica: the database that the primary's stream has selected.
    stream_db: usize,
    pub upstream: Option<Upstream>,
    pub replicas: Replicas,
    waits: Waits,
    failover: Option<Failover>,
    standing: Standing,
    /// The replicas that were turned away while this node awaited its role, and their addresses.
    callers: BTreeMap<(String, u16), String>,
    pub contact: Contact,
    pub lease: Lease,
    /// A reason to let no replica sync now, as the reply to PSYNC.
    pub sync_refusal: Option<Error>,
    pub counters: SyncCounters,
    /// A full sync waits for its replicas' sockets.
    is_window_full: bool,
    last_check: Instant,
    last_ping: Instant,
    last_had_replicas: Instant,
}

impl Replication {
    pub fn new(background: Background) -> Self {
        let now = background.clock.now();
        Self {
            history: History::new(fastrand::Rng::with_seed(background.process.random_u64())),
            background,
            cluster_epoch: None,
            told_term: Term::FIRST,
            is_aof_incomplete: false,
            stream_db: 0,
            upstream: None,
            replicas: Replicas::default(),
            waits: Waits::default(),
            failover: None,
            standing: Standing::Settled,
            callers: BTreeMap::new(),
            contact: Contact::new(now),
            lease: Lease::default(),
            sync_refusal: None,
            counters: SyncCounters::default(),
            is_window_full: false,
            last_check: now,
            last_ping: now,
            last_had_replicas: now,
        }
    }

    fn leads(&self) -> bool {
        self.upstream.is_none() && !self.awaits_role()
    }

    /// Becomes a replica of `primary`. The data stays until a full sync replaces it.
    pub fn follow(&mut self, engine: &mut Engine, primary: Endpoint) {
        tracing::info!("Connecting to PRIMARY {primary}");
        self.leave_upstream(engine);
        self.step_down(engine);
        engine.config.replicaof = Some(primary.clone());
        self.upstream = Some(Upstream::new(primary, engine.clock.now()));
        self.role_changed(engine);
    }

    /// Becomes a primary. Its former peers can resume from it without a full sync.
    pub fn promote(&mut self, engine: &mut Engine) {
        if self.leads() {
            return;
        }
        tracing::info!("PRIMARY MODE enabled");
        self.counters.promotions += u64::from(self.upstream.is_some());
        self.leave_upstream(engine);
        self.settle(engine);
        self.history.begin_term(self.next_term(engine));
        self.replicas.disconnect_all(engine);
        (engine.config.replicaof, engine.conditions.role) = (None, Role::Primary);
        self.last_had_replicas = engine.clock.now();
        self.role_changed(engine);
    }

    fn leave_upstream(&mut self, engine: &mut Engine) {
        self.take_effects(engine);
        if let Some(client) = self.upstream.take().and_then(|upstream| upstream.client()) {
            engine.clients.close(client);
        }
    }

    /// A sentinel that has chosen this node has seen `term` on another, whose writes are not to be kept.
    fn hear_of_term(&mut self, engine: &mut Engine, term: Term) {
        self.told_term = self.told_term.max(term);
        if self.leads() && term > self.history.greatest_term() {
            tracing::info!("Beginning a new term, since another server has led in a later one");
            self.take_effects(engine);
            self.history.begin_term(self.next_term(engine));
            // They learn the new id by coming back.
            self.replicas.disconnect_all(engine);
            self.role_changed(engine);
        }
    }

    /// The term in which this node leads, if it is chosen now.
    fn next_term(&self, engine: &Engine) -> Term {
        let known = self.history.greatest_term().max(self.told_term);
        known.after_election(self.cluster_epoch.unwrap_or(0), engine.clock.now_ms().max(0) as u64)
    }

    /// Makes the engine record effects, or else count them, exactly when they are this node's stream.
    fn role_changed(&mut self, engine: &mut Engine) {
        crate::logging::set_role(!self.leads());
        self.history.ignore_changes(engine.data.changes);
        let log = &mut engine.data.effects.replicas;
        log.is_enabled = self.leads() && self.history.is_recording();
        log.is_counting = self.leads();
        log.restart_at(self.history.offset);
    }

    /// Goes on from where the data that was loaded at start stands, or is only known to be past.
    pub fn resume_history(&mut self, engine: &mut Engine, point: Option<ReplicationPoint>, is_exact: bool) {
        let has_point = point.is_some();
        self.history = self.history.emptied();
        if let Some(ReplicationPoint { id, offset, db, position }) = point {
            self.history = self.history.at(id, offset, position);
            self.stream_db = db;
            if !is_exact {
                self.history.add_uncounted_writes();
                self.history.set_recording(false);
            }
        }
        // Writes after the files were saved are lost, and their offsets will be used again.
        if self.leads() && self.cluster_epoch.is_some() {
            self.history.begin_term(self.next_term(engine));
        } else if self.leads() && has_point {
            self.history.begin_term(self.history.greatest_term().after_restart());
        }
        self.role_changed(engine);
    }

    /// Starts to keep the stream, as a primary must from its first replica on.
    pub fn start_recording(&mut self, engine: &mut Engine) {
        if !self.history.is_recording() {
            self.take_effects(engine);
            self.history.set_recording(true);
            self.role_changed(engine);
        }
    }

    /// How much of the stream the data reflects.
    pub fn offset(&self, engine: &Engine) -> u64 {
        let log = &engine.data.effects.replicas;
        if log.is_enabled || log.is_counting { log.offset() } else { self.history.offset }
    }

    /// What ranks this copy among the others.
    pub fn data_position(&self, engine: &Engine) -> Position {
        self.history.position(self.offset(engine), self.leads().then_some(engine.data.changes))
    }

    /// Where the data stands, for a snapshot that starts now.
    pub fn point(&mut self, engine: &mut Engine) -> Option<ReplicationPoint> {
        self.take_effects(engine);
        engine.data.effects.replicas.forget_selection();
        self.position(engine)
    }

    /// The same, to be saved. As in Redis a node without a backlog saves none, unless a restart will compare copies.
    pub fn position(&self, engine: &Engine) -> Option<ReplicationPoint> {
        let db = if self.leads() { engine.data.effects.replicas.selected_db().unwrap_or(0) } else { self.stream_db };
        let offset = self.offset(engine);
        let is_saved = self.history.is_recording() || engine.config.safe_restart && offset > 0;
        is_saved.then(|| ReplicationPoint {
            id: self.history.id.clone(),
            offset,
            db,
            position: self.data_position(engine),
        })
    }

    pub fn is_link_up(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.client().is_some())
    }

    pub fn awaits_first_sync(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.last_up.is_none())
    }

    /// Asks every replica how far it is. The question itself adds to the stream, and the answer
    /// gives the offset just before it.
    pub fn ask_for_acks(&self, engine: &mut Engine) {
        self.send_control(engine, &[b"REPLCONF", b"GETACK", b"*"]);
    }

    fn take_effects(&mut self, engine: &mut Engine) {
        let Engine { data, clients, clock, config, .. } = engine;
        data.effects.replicas.take(|piece| {
            self.history.append(&piece, config.repl_backlog_size);
            self.replicas.feed(clients, clock.now_ms(), piece);
        });
        if data.effects.replicas.is_counting {
            self.history.offset = data.effects.replicas.taken_offset();
            self.history.note_changes(data.changes);
        }
    }

    /// A request from the primary has run.
    pub fn count_applied(&mut self, engine: &mut Engine, id: ClientId, request: Request<'_>) {
        let Some(upstream) = self.upstream.as_mut().filter(|upstream| upstream.client() == Some(id)) else { return };
        if engine.clients[id].transaction.is_some() {
            return request.raw().for_each(|piece| upstream.open_transaction.extend_from_slice(&piece));
        }
        self.stream_db = engine.clients[id].db;
        let queued = std::mem::take(&mut upstream.open_transaction);
        let mut pass_on = |piece: Piece<'_>| {
            self.history.append(&piece, engine.config.repl_backlog_size);
            self.replicas.feed(&mut engine.clients, engine.clock.now_ms(), piece);
        };
        if !queued.is_empty() {
            pass_on(Piece::Bytes(&queued));
        }
        request.raw().for_each(pass_on);
        self.history.note_changes(engine.data.changes);
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        self.replicas.transfer.as_ref().is_some_and(|transfer| transfer.job.has_work())
            || self.is_window_full && self.replicas.can_take_more(engine)
            || self.offset(engine) != self.history.offset
            || self.upstream.as_ref().and_then(Upstream::client).is_some_and(|id| engine.clients.get(id).is_none())
    }

    pub fn time_to_next_timer(&self, engine: &Engine) -> Option<Duration> {
        match self.upstream.as_ref().filter(|upstream| !upstream.is_held).map(|upstream| &upstream.link) {
            Some(Link::Resting { until }) if !engine.conditions.is_loading => {
                Some(until.saturating_duration_since(engine.clock.now()))
            }
            _ => {
                Some(Duration::from_millis((self.waits.next_deadline_ms()? - engine.clock.now_ms()).max(0) as u64 + 1))
            }
        }
    }

    /// The work of every turn.
    pub fn poll(&mut self, engine: &mut Engine, net: &mut Network, persistence: &mut Persistence) {
        // A load for a primary that this node no longer follows has been cancelled.
        let is_cancelled = |loading: &crate::persistence::Loading| {
            loading.progress.is_cancelled.load(std::sync::atomic::Ordering::Relaxed)
        };
        if persistence.loading.as_ref().is_some_and(is_cancelled) {
            persistence.end_load(engine, None);
        }
        if let Some(upstream) = &mut self.upstream {
            upstream.report_disk(engine, self.history.offset, Disk::of(engine, persistence));
            let Self { history, stream_db, replicas, background, .. } = self;
            upstream.poll(engine, Follower { history, stream_db, replicas, net, persistence, background });
        }
        self.is_aof_incomplete = Disk::of(engine, persistence).is_incomplete;
        if engine.pauses.scope().is_none() && std::mem::take(&mut self.waits.needs_acks) {
            self.ask_for_acks(engine);
        }
        self.take_effects(engine);
        if !self.replicas.all.is_empty() || self.replicas.transfer.is_some() {
            self.serve_replicas(engine, net);
        }
        self.waits.poll(engine, &self.replicas, &persistence.aof);
        self.poll_failover(engine);
        self.poll_resignation(engine);
        engine.conditions.lacks_replicas = self.contact.is_lost
            || self.good_replica_count(engine).is_some_and(|count| count < engine.config.min_replicas_to_write);
    }

    fn serve_replicas(&mut self, engine: &mut Engine, net: &mut Network) {
        self.last_had_replicas = engine.clock.now();
        self.replicas.prune(engine);
        if let Some(is_diskless) = self.replicas.due_transfer(engine)
            && let Some(point) = self.point(engine)
        {
            for replica in &self.replicas.all {
                net.set_nodelay(replica.client, !engine.config.repl_disable_tcp_nodelay);
            }
            self.replicas.start_transfer(engine, &self.background, point, is_diskless);
        }
        self.is_window_full = self.replicas.advance_transfer(engine);
    }

    fn send_control(&self, engine: &mut Engine, args: &[&[u8]]) {
        if self.leads() && !self.replicas.all.is_empty() {
            engine.data.effects.replicas.push_control(args);
        }
    }

    /// The replicas that count for `min-replicas-to-write`, if that rule applies.
    fn good_replica_count(&self, engine: &Engine) -> Option<usize> {
        let config = &engine.config;
        let is_good = |replica: &&replicas::Replica| {
            replica.is_online()
                && engine.clock.now().duration_since(replica.last_alive).as_secs() <= config.min_replicas_max_lag
        };
        let applies = self.leads() && config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0;
        applies.then(|| self.replicas.all.iter().filter(is_good).count())
    }

    pub fn run_cron(&mut self, engine: &mut Engine) {
        let now = engine.clock.now();
        if let Some(upstream) = &mut self.upstream {
            upstream.run_cron(engine, self.history.offset);
        }
        if now < self.last_check + Duration::from_secs(1) {
            return;
        }
        self.last_check = now;
        self.replicas.check_links(engine);
        // During a pause the offset must stand still, so that a replica can reach it.
        if now >= self.last_ping + Duration::from_secs(engine.config.repl_ping_replica_period)
            && engine.pauses.scope().is_none()
        {
            self.last_ping = now;
            self.send_control(engine, &[b"PING"]);
        }
        let unused_seconds = now.duration_since(self.last_had_replicas).as_secs();
        if self.leads() && self.history.is_recording() && (1..=unused_seconds).contains(&engine.config.repl_backlog_ttl)
        {
            tracing::info!("Replication backlog freed after {unused_seconds} seconds without connected replicas");
            self.take_effects(engine);
            self.history.set_recording(false);
            self.role_changed(engine);
        }
    }
}
