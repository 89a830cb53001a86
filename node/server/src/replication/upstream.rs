//! A replica's link to its primary.

use std::time::{Duration, Instant};

use keyfleet_config::Endpoint;
use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::{Engine, Role};
use keyfleet_platform::Background;
use keyfleet_position::Position;

use super::attempt::{Attempt, Joined, News};
use super::handshake::{Agreement, Handshake};
use super::history::History;
use super::replicas::Replicas;
use crate::net::Network;
use crate::persistence::Persistence;

/// The pause after a failed attempt doubles from the first to the second of these.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
const ACK_INTERVAL: Duration = Duration::from_secs(1);

pub enum Link {
    Resting { until: Instant },
    Trying(Attempt),
    Up { client: ClientId, last_ack: Instant },
}

pub struct Upstream {
    pub primary: Endpoint,
    pub link: Link,
    /// When the link was last up. `None` before the first sync with this primary.
    pub last_up: Option<Instant>,
    /// Ask the primary, which is still this node's replica, to take over.
    pub is_failover: bool,
    /// Start no attempt, since it is not sure that the primary is who answers at its address.
    pub is_held: bool,
    pub failed_attempts: u32,
    /// What the primary was last told.
    disk: Disk,
    /// The bytes of a transaction that has not ended. They count only when all of it has run.
    pub open_transaction: Vec<u8>,
}

/// The state of a replica's AOF.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Disk {
    /// How much of the stream is durable in it.
    durable_offset: Option<u64>,
    /// It is on, and its first snapshot of the present data is not written yet.
    pub is_incomplete: bool,
}

impl Disk {
    pub fn of(engine: &Engine, persistence: &Persistence) -> Self {
        Self {
            durable_offset: persistence.aof.durable_stream_offset(),
            is_incomplete: engine.config.appendonly && !persistence.aof.is_complete(),
        }
    }
}

/// The parts of the node that a sync changes.
pub struct Follower<'a> {
    pub history: &'a mut History,
    pub stream_db: &'a mut usize,
    pub replicas: &'a mut Replicas,
    pub net: &'a mut Network,
    pub persistence: &'a mut Persistence,
    pub background: &'a Background,
}

impl Upstream {
    pub fn new(primary: Endpoint, now: Instant) -> Self {
        let link = Link::Resting { until: now };
        Self {
            primary,
            link,
            last_up: None,
            is_failover: false,
            is_held: false,
            failed_attempts: 0,
            disk: Disk::default(),
            open_transaction: Vec::new(),
        }
    }

    pub fn client(&self) -> Option<ClientId> {
        if let Link::Up { client, .. } = self.link { Some(client) } else { None }
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        if let Link::Trying(attempt) = &self.link { Some(attempt) } else { None }
    }

    pub fn poll(&mut self, engine: &mut Engine, mut parts: Follower<'_>) {
        let now = engine.clock.now();
        match &mut self.link {
            Link::Resting { until } if now >= *until && !self.is_held && !parts.persistence.is_starting() => {
                let resume = parts.history.is_recording().then_some((parts.history.id.as_str(), parts.history.offset));
                let handshake = Handshake::new(&engine.config, resume, self.is_failover);
                let dialer = parts
                    .net
                    .dialer()
                    .with_tls(engine.config.tls_replication)
                    .with_source(&engine.config.bind_source_addr);
                match Attempt::start(engine, self.primary.clone(), dialer, handshake, parts.background.clone()) {
                    Ok(attempt) => self.link = Link::Trying(attempt),
                    Err(error) => self.rest(&error.into(), now),
                }
            }
            Link::Resting { .. } => {}
            Link::Trying(_) => {
                while let Some(news) = self.attempt().and_then(Attempt::poll) {
                    self.handle_news(engine, &mut parts, news);
                }
            }
            Link::Up { client, .. } if engine.clients.get(*client).is_none() => {
                tracing::info!("Connection with primary lost");
                self.open_transaction.clear();
                self.link = Link::Resting { until: now };
            }
            Link::Up { .. } => self.last_up = Some(now),
        }
        engine.conditions.role = Role::Replica { is_link_up: self.client().is_some() };
    }

    fn handle_news(&mut self, engine: &mut Engine, parts: &mut Follower<'_>, news: News) {
        let Link::Trying(attempt) = &mut self.link else { return };
        match news {
            News::Receiving(id) => (attempt.is_receiving, attempt.source_id) = (true, id),
            News::Loading { is_beside, go_on } => {
                // Data from another history would only mislead readers.
                let is_related = attempt.source_id == parts.history.id;
                parts.persistence.begin_load(engine, attempt.progress.clone(), is_beside && is_related);
                if !is_beside {
                    tracing::info!("PRIMARY <-> REPLICA sync: Flushing old data");
                    // If the load fails, nobody must think that this node still has what it had.
                    *parts.history = parts.history.emptied();
                    self.last_up = None;
                    parts.persistence.is_emptied_for_sync = true;
                    parts.replicas.disconnect_all(engine);
                    engine.data.flush(None);
                    engine.finish_changes();
                    let garbage = engine.data.keyspace.take_garbage();
                    engine.data.reaper.free(garbage.iter().map(|db| db.len()).sum(), (garbage, go_on));
                }
            }
            News::Ended(outcome) => {
                if let Err(error) = outcome.and_then(|joined| self.join(engine, parts, *joined)) {
                    parts.persistence.end_load(engine, None);
                    self.rest(&error, engine.clock.now());
                }
            }
        }
    }

    fn join(&mut self, engine: &mut Engine, parts: &mut Follower<'_>, joined: Joined) -> anyhow::Result<()> {
        match (joined.agreement, joined.data) {
            (Agreement::FullSync { id, offset }, Some((loaded, is_stored))) => {
                *parts.stream_db = loaded.replication.as_ref().map_or(0, |point| point.db);
                let point = loaded.replication.as_ref().filter(|point| point.id == id && point.offset == offset);
                let position = point.map_or_else(|| Position::in_history(&id, offset), |point| point.position);
                *parts.history = parts.history.at(id, offset, position);
                parts.replicas.disconnect_all(engine);
                engine.data.changes += loaded.keyspace.key_count() as u64;
                parts.persistence.end_load(engine, Some(loaded));
                if is_stored {
                    parts.persistence.saver.mark_saved(engine);
                }
                tracing::info!("PRIMARY <-> REPLICA sync: Finished with success");
            }
            (Agreement::Continue { id }, _) if parts.history.is_recording() => {
                if let Some(id) = id.filter(|id| *id != parts.history.id) {
                    parts.history.branch(id);
                    // They learn the new id by coming back.
                    parts.replicas.disconnect_all(engine);
                }
                parts.history.is_foreign = false;
                tracing::info!("Successful partial resynchronization with primary");
            }
            _ => anyhow::bail!("the primary offers to continue a stream that this node has not begun"),
        }
        parts.history.ignore_changes(engine.data.changes);
        self.disk = Disk::of(engine, parts.persistence);
        let client = parts.net.adopt(engine, joined.stream, ClientFlags::PRIMARY, &joined.received)?;
        engine.clients[client].db = *parts.stream_db;
        let now = engine.clock.now();
        (self.link, self.last_up, self.failed_attempts) = (Link::Up { client, last_ack: now }, Some(now), 0);
        self.is_failover = false;
        self.acknowledge(engine, parts.history.offset);
        Ok(())
    }

    fn rest(&mut self, error: &anyhow::Error, now: Instant) {
        tracing::warn!("Cannot sync with primary {}: {error:#}", self.primary);
        let delay = (RETRY_DELAYS.0 * 2_u32.pow(self.failed_attempts.min(8))).min(RETRY_DELAYS.1);
        self.failed_attempts += 1;
        self.link = Link::Resting { until: now + delay };
    }

    pub fn acknowledge(&mut self, engine: &mut Engine, offset: u64) {
        if let Link::Up { client, last_ack } = &mut self.link {
            *last_ack = engine.clock.now();
            let mut words = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
            words.extend(self.disk.durable_offset.iter().flat_map(|durable| ["FACK".into(), durable.to_string()]));
            if self.disk.is_incomplete {
                // Other servers and older nodes read no further than the words that they know.
                words.extend(["AOF".into(), "incomplete".into()]);
            }
            engine.clients.send(*client, engine.clock.now_ms(), |link| link.bulks(&words));
        }
    }

    pub fn report_disk(&mut self, engine: &mut Engine, offset: u64, disk: Disk) {
        if std::mem::replace(&mut self.disk, disk) != disk {
            self.acknowledge(engine, offset);
        }
    }

    pub fn run_cron(&mut self, engine: &mut Engine, offset: u64) {
        self.attempt().inspect(|attempt| {
            attempt.timeout_seconds.store(engine.config.repl_timeout, std::sync::atomic::Ordering::Relaxed)
        });
        let Link::Up { client, last_ack } = self.link else { return };
        let Some(silent_ms) = engine.clients.get(client).map(|link| engine.clock.now_ms() - link.last_active_ms) else {
            return;
        };
        if silent_ms > engine.config.repl_timeout as i64 * 1000 {
            tracing::warn!("PRIMARY timeout: no data nor PING received");
            engine.clients.close(client);
        } else if engine.clock.now() >= last_ack + ACK_INTERVAL {
            self.acknowledge(engine, offset);
        }
    }
}
