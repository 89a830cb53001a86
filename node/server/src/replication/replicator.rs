//! Drives the replication protocol, and holds the engine to its role.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keyfleet_config::ClientClass;
use keyfleet_disk::{Disk, History, Loader, SnapshotJob};
use keyfleet_engine::client::{Client, ClientFlags, ClientId};
use keyfleet_engine::{Engine, PauseReason, Role};
use keyfleet_platform::Background;
use keyfleet_position::{Position, ReplicationPoint};
use keyfleet_replication::{Action, AofState, Pause, Permit, Replication, Turn};
use keyfleet_resp::{Fields, Request};

use super::attempt::{Attempt, Joined, News};
use super::links::{link_of, link_state, with_turn, with_view};
use super::transfer::{Piece, Transfer};
use super::waits;
use crate::dialer::Dialer;
use crate::net::{Network, is_sentinel};

/// How long after a demotion a Service or DNS may still send the primary's clients here.
const STALE_ROUTE_MS: i64 = 30_000;

pub struct Replicator {
    /// Change it through [`Self::update`], unless the call asks for no action and changes no role or pause.
    pub protocol: Replication,
    background: Background,
    dialer: Dialer,
    attempt: Option<Attempt>,
    transfer: Option<Transfer>,
    /// The transfer has more, and waits for its replicas' sockets.
    is_window_full: bool,
    misrouted_until_ms: i64,
}

impl History for Replicator {
    fn point(&self, engine: &Engine) -> Option<ReplicationPoint> {
        self.protocol.point(engine.config(), engine.log(), engine.change_count())
    }
}

impl Replicator {
    pub fn new(background: Background, dialer: Dialer) -> Self {
        let protocol = Replication::new(background.clock.now(), background.process.random_u64());
        Self {
            protocol,
            background,
            dialer,
            attempt: None,
            transfer: None,
            is_window_full: false,
            misrouted_until_ms: 0,
        }
    }

    /// Calls the protocol, and then does all that it has asked for.
    pub fn update<T>(&mut self, engine: &mut Engine, work: impl FnOnce(&mut Replication, &mut Turn<'_>) -> T) -> T {
        let outcome = with_turn(engine, |turn| work(&mut self.protocol, turn));
        while let Some(action) = self.protocol.poll_action() {
            self.perform(engine, action);
        }
        engine.conditions_mut().role = match self.protocol.role().is_primary() {
            true => Role::Primary,
            false => Role::Replica { is_link_up: self.protocol.link_to_primary().is_some() },
        };
        engine.hold_writes(PauseReason::Failover, self.protocol.pauses_writes(Pause::Failover));
        engine.hold_writes(PauseReason::Shutdown, self.protocol.pauses_writes(Pause::Shutdown));
        outcome
    }

    fn perform(&mut self, engine: &mut Engine, action: Action) {
        match action {
            Action::RoleChanged => {
                let role = self.protocol.role();
                crate::logging::set_role(!role.is_primary());
                engine
                    .edit_config(|config| config.replicaof = role.upstream().map(|upstream| upstream.primary.clone()));
            }
            Action::Demoted => {
                engine.fail_blocked(|_, _, _| Some(waits::DEMOTED));
                if engine.config().demotion_closes_clients {
                    close_clients(engine);
                    self.misrouted_until_ms = engine.clock().now_ms() + STALE_ROUTE_MS;
                }
            }
            Action::CloseClients => close_clients(engine),
            Action::Connect(primary, handshake) => {
                let config = engine.config();
                let has_keys = engine.keyspace().key_count() > 0;
                let dialer = self.dialer.with_tls(config.tls_replication).with_source(&config.bind_source_addr);
                match Attempt::start(
                    config,
                    has_keys,
                    Loader::new(engine, &self.background),
                    primary,
                    dialer,
                    handshake,
                    self.background.clone(),
                ) {
                    Ok(attempt) => self.attempt = Some(attempt),
                    Err(error) => self.protocol.handle_connect_failed(engine.clock().now(), &error.to_string()),
                }
            }
            Action::CancelConnect => self.attempt = None,
            Action::StartSnapshot { point, is_diskless } => {
                let spool_dir = (!is_diskless).then(|| engine.config().dir.clone());
                let reservations = engine.memory().reservations.clone();
                let start_job = |sink| SnapshotJob::start(engine, self.background.clone(), Some(point), sink);
                match Transfer::start(&self.background, &reservations, spool_dir, start_job) {
                    Ok(transfer) => self.transfer = Some(transfer),
                    Err(error) => {
                        with_turn(engine, |turn| self.protocol.handle_snapshot_end(turn, Err(error.to_string())))
                    }
                }
            }
            Action::CancelSnapshot => {
                if let Some(mut transfer) = self.transfer.take() {
                    transfer.job.cancel(engine.keyspace_for_snapshots());
                }
            }
            Action::Finish(link) => {
                if let Some(id) = engine.clients().find(link.0) {
                    engine.clients_mut()[id].flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
                    engine.clients_mut().touch(id);
                }
            }
            Action::CountOverflow => engine.clients_mut().closed_for_output += 1,
        }
    }

    /// The work of every turn.
    pub fn poll(&mut self, engine: &mut Engine, net: &mut Network, disk: &mut Disk) {
        while let Some(news) = self.attempt.as_ref().and_then(Attempt::poll) {
            self.handle_news(engine, net, disk, news);
        }
        if self.attempt.is_none() {
            disk.abandon_sync(engine);
        }
        self.advance_transfer(engine);
        let aof = AofState {
            promised: disk.aof().promised(engine.config(), engine.log()),
            durable: disk.aof().durable(engine.log()),
            is_incomplete: disk.aof().is_incomplete(engine.config()),
        };
        self.update(engine, |protocol, turn| protocol.poll(turn, aof, !disk.is_recovering()));
        net.misrouted_until_ms = self.misrouted_until_ms;
        waits::poll(&mut self.protocol, engine);
        engine.conditions_mut().lacks_replicas = self.protocol.lacks_replicas(engine.config(), engine.clock().now());
    }

    /// Gives the replicas more of the writes that have ended. [`Self::poll`] does this too.
    pub fn send_stream(&mut self, engine: &mut Engine) {
        with_turn(engine, |turn| self.protocol.send_stream(turn));
    }

    pub fn run_cron(&mut self, engine: &mut Engine) {
        if let Some(attempt) = &self.attempt {
            attempt.timeout_seconds.store(engine.config().repl_timeout, Relaxed);
        }
        self.update(engine, Replication::run_cron);
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        let state_of = |link| link_state(engine.clients(), link);
        self.snapshot().is_some_and(SnapshotJob::has_work)
            || self.is_window_full && self.protocol.wants_snapshot_bytes(state_of)
            || self.protocol.has_work(engine.log(), state_of)
    }

    pub fn time_to_next_timer(&self, engine: &Engine) -> Option<Duration> {
        let next = self.protocol.next_timer().filter(|_| !engine.conditions().is_loading)?;
        Some(next.saturating_duration_since(engine.clock().now()))
    }

    /// Call it before clients are served.
    #[inline]
    pub fn check_contact(&mut self, engine: &mut Engine) {
        let is_open = |link| link_state(engine.clients(), link).is_some();
        let is_lost = self.protocol.check_contact(engine.config(), engine.clock().now(), is_open);
        engine.conditions_mut().lacks_replicas |= is_lost;
    }

    /// Call it just before replies are sent. See [`Replication::check_lease`].
    pub fn check_lease(
        &mut self,
        engine: &mut Engine,
        may_be_replaced: impl FnOnce(std::time::Instant) -> bool,
    ) -> Permit {
        // The engine's clock is that of the last command.
        let now = engine.clock().present();
        with_turn(engine, |turn| {
            turn.now = now;
            self.protocol.check_lease(turn, || may_be_replaced(now))
        })
    }

    /// A request from the primary has run.
    #[inline]
    pub fn handle_applied(&mut self, engine: &mut Engine, id: ClientId, request: Request<'_>) {
        let client = &engine.clients()[id];
        let db = client.transaction.is_none().then_some(client.db);
        with_turn(engine, |turn| self.protocol.handle_applied(turn, link_of(id), request, db));
    }

    /// Begins to step down for a successor of the sentinels' choice. Returns false if there can be none.
    pub fn resign(&mut self, engine: &mut Engine) -> bool {
        is_watched(engine) && self.update(engine, Replication::resign)
    }

    /// Whether [`Self::resign`] would find a successor if a replica finished its AOF.
    pub fn awaits_successor(&self, engine: &Engine) -> bool {
        is_watched(engine) && self.protocol.awaits_successor(engine.config())
    }

    /// What ranks this copy among the others.
    pub fn position(&self, engine: &Engine) -> Position {
        self.protocol.position(engine.log(), engine.change_count())
    }

    /// The snapshot of a full sync that this node is sending.
    pub fn snapshot(&self) -> Option<&SnapshotJob> {
        self.transfer.as_ref().map(|transfer| &transfer.job)
    }

    /// The memory of what replicas have been given, and has not been sent yet.
    pub fn unsent_bytes(&self, engine: &Engine) -> usize {
        let clients = self.protocol.replica_links().filter_map(|link| engine.clients().find(link.0));
        clients.map(|id| engine.clients()[id].output_memory_bytes()).sum()
    }

    pub fn describe(&self, engine: &Engine, out: &mut Fields) {
        let snapshot_bytes = self.attempt.as_ref().map_or(0, |attempt| attempt.progress.total_bytes.load(Relaxed));
        with_view(engine, |view| self.protocol.describe(view, snapshot_bytes, out));
    }

    fn advance_transfer(&mut self, engine: &mut Engine) {
        self.is_window_full = false;
        let Some(transfer) = &mut self.transfer else { return };
        if transfer.outcome.is_none() {
            transfer.outcome = transfer.job.poll(engine);
        }
        let mut outcome = transfer.job.overflow().map(Err);
        while outcome.is_none() {
            if !self.protocol.wants_snapshot_bytes(|link| link_state(engine.clients(), link)) {
                self.is_window_full = true;
                return;
            }
            match transfer.next_piece() {
                None => return,
                Some(Piece::Bytes(bytes)) => {
                    with_turn(engine, |turn| self.protocol.handle_snapshot_bytes(turn, &bytes))
                }
                Some(Piece::End(end)) => outcome = Some(end),
            }
        }
        self.transfer = None;
        let outcome = outcome.expect("the loop has ended").map_err(|error| error.to_string());
        self.update(engine, |protocol, turn| protocol.handle_snapshot_end(turn, outcome));
    }

    fn handle_news(&mut self, engine: &mut Engine, net: &mut Network, disk: &mut Disk, news: News) {
        match news {
            News::Receiving(id) => self.protocol.handle_full_sync(&id),
            News::Loading { progress, is_beside, go_on } => {
                disk.begin_sync(engine, progress, is_beside, is_beside && self.protocol.is_snapshot_related());
                if !is_beside {
                    tracing::info!("PRIMARY <-> REPLICA sync: Flushing old data");
                    self.update(engine, Replication::handle_data_dropped);
                    engine.drop_data(go_on);
                }
            }
            News::Ended(outcome) => {
                self.attempt = None;
                if let Err(error) = outcome.and_then(|joined| self.join(engine, net, disk, *joined)) {
                    self.protocol.handle_connect_failed(engine.clock().now(), &format!("{error:#}"));
                }
            }
        }
    }

    fn join(&mut self, engine: &mut Engine, net: &mut Network, disk: &mut Disk, joined: Joined) -> anyhow::Result<()> {
        let mut point = None;
        if let Some((mut loaded, is_saved)) = joined.data {
            point = loaded.replication.take();
            engine.count_as_changes(loaded.keyspace.key_count());
            disk.replace_data(engine, loaded, is_saved);
        }
        self.update(engine, |protocol, turn| protocol.handle_agreement(turn, joined.agreement, point))
            .map_err(anyhow::Error::msg)?;
        let client = net.adopt(&mut engine.connections(), joined.stream, ClientFlags::PRIMARY, &joined.received)?;
        engine.clients_mut()[client].db = self.protocol.handle_link_up(engine.clock().now(), link_of(client));
        Ok(())
    }
}

fn is_watched(engine: &Engine) -> bool {
    engine.clients().iter().any(is_sentinel)
}

fn close_clients(engine: &mut Engine) {
    let is_served = |client: &Client| client.class() != ClientClass::Replica && !client.is_replaying();
    for id in engine.clients().ids_where(is_served) {
        engine.kill(id);
    }
}
