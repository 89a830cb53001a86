//! The replicas of this node, and their full syncs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_config::ClientClass;
use keyfleet_engine::Engine;
use keyfleet_engine::client::{Client, ClientFlags, ClientId};
use keyfleet_platform::Background;
use keyfleet_resp::Replies;

use super::transfer::{Piece, Transfer};
use crate::persistence::ReplicationPoint;

/// A snapshot goes on while every replica has less than this unsent.
const WINDOW_BYTES: usize = 1 << 20;
/// From this size on, several replicas share one copy of the stream's bytes.
const SHARED_BYTES: usize = 16 * 1024;

/// What a client has said with REPLCONF.
#[derive(Default)]
pub struct Introduction {
    pub port: u16,
    pub address: Option<String>,
    /// It shares this node's `deployment-id`.
    pub is_ours: bool,
    pub reads_end_marks: bool,
    pub knows_psync2: bool,
    /// It wants the snapshot alone, as `redis-cli --rdb` does.
    pub wants_snapshot_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    /// The snapshot has started, but none of it has been sent.
    Preparing,
    Receiving,
    /// It has a whole snapshot that ended in a mark.
    AwaitingAck,
    Online,
}

pub struct Replica {
    pub client: ClientId,
    pub introduction: Introduction,
    pub stage: Stage,
    /// It asked with SYNC, which has no offsets and no acknowledgements.
    pub is_legacy: bool,
    pub acked_offset: u64,
    /// How far its own AOF is durable.
    pub fsynced_offset: Option<u64>,
    /// It could acknowledge no write yet, and so is not handed the primary's role.
    pub is_aof_incomplete: bool,
    /// When it was last heard from, or took bytes of its snapshot.
    pub last_alive: Instant,
    has_acked: bool,
    traffic_seen: u64,
    /// The writes since its snapshot started.
    held: Replies,
}

/// Where a client's connection comes from.
pub fn source_ip(engine: &Engine, client: ClientId) -> String {
    let address = engine.clients.get(client).map_or("", |client| &client.peer.address);
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']).to_owned()
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::AwaitingAck | Stage::Online)
    }

    /// The address at which it serves clients.
    pub fn host(&self, engine: &Engine) -> String {
        self.introduction.address.clone().unwrap_or_else(|| source_ip(engine, self.client))
    }

    fn is_in_transfer(&self) -> bool {
        matches!(self.stage, Stage::Preparing | Stage::Receiving)
    }

    /// Its acknowledgement can come before the executor has heard that the snapshot ended.
    pub fn acknowledge(&mut self, engine: &mut Engine, offset: u64, fsynced_offset: Option<u64>) {
        (self.acked_offset, self.fsynced_offset) =
            (self.acked_offset.max(offset), self.fsynced_offset.max(fsynced_offset));
        (self.last_alive, self.has_acked) = (engine.clock.now(), true);
        if self.stage == Stage::AwaitingAck {
            self.go_online(engine);
        }
    }

    fn go_online(&mut self, engine: &mut Engine) {
        self.stage = Stage::Online;
        engine.clients.send(self.client, engine.clock.now_ms(), |link| link.append(&mut self.held));
        tracing::info!("Synchronization with replica {}:{} succeeded", self.host(engine), self.introduction.port);
    }
}

#[derive(Default)]
pub struct Replicas {
    pub all: Vec<Replica>,
    /// Of clients that have not asked to sync yet.
    pub introductions: HashMap<ClientId, Introduction>,
    pub transfer: Option<Transfer>,
}

impl Replicas {
    pub fn add(&mut self, engine: &mut Engine, client: ClientId, stage: Stage, is_legacy: bool) -> &mut Replica {
        engine.clients[client].flags.insert(ClientFlags::REPLICA);
        self.all.push_mut(Replica {
            client,
            introduction: self.introductions.remove(&client).unwrap_or_default(),
            stage,
            is_legacy,
            acked_offset: 0,
            fsynced_offset: None,
            is_aof_incomplete: false,
            last_alive: engine.clock.now(),
            has_acked: false,
            traffic_seen: 0,
            held: Replies::default(),
        })
    }

    pub fn get_mut(&mut self, client: ClientId) -> Option<&mut Replica> {
        self.all.iter_mut().find(|replica| replica.client == client)
    }

    pub fn disconnect_all(&mut self, engine: &mut Engine) {
        self.all.drain(..).for_each(|replica| engine.clients.close(replica.client));
    }

    /// How many get the stream from here on, now or after their snapshot.
    pub fn fed_count(&self) -> usize {
        self.all.iter().filter(|replica| replica.stage != Stage::AwaitingSnapshot).count()
    }

    /// The memory that waits to be sent to replicas.
    pub fn buffered_bytes(&self, engine: &Engine) -> usize {
        let unsent = |replica: &Replica| engine.clients.get(replica.client).map_or(0, Client::output_memory_bytes);
        self.all.iter().map(|replica| replica.held.allocated_bytes() + unsent(replica)).sum()
    }

    /// Passes on the next bytes of the stream.
    pub fn feed(&mut self, clients: &mut keyfleet_engine::Clients, now_ms: i64, piece: keyfleet_resp::Piece<'_>) {
        let shared = match piece {
            keyfleet_resp::Piece::Shared(shared) => Some(shared.clone()),
            _ => (self.all.len() > 1 && piece.len() >= SHARED_BYTES).then(|| Arc::new(piece.to_vec())),
        };
        let write = |out: &mut Replies| match &shared {
            Some(shared) => out.raw_shared(shared),
            None => out.raw(&piece),
        };
        for replica in self.all.iter_mut().filter(|replica| !replica.introduction.wants_snapshot_only) {
            match replica.stage {
                Stage::AwaitingSnapshot => {}
                Stage::Online => clients.send(replica.client, now_ms, write),
                _ => write(&mut replica.held),
            }
        }
    }

    /// Forgets those that have gone, and drops those that are too far behind a full sync.
    pub fn prune(&mut self, engine: &mut Engine) {
        let limit = engine.config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes as usize;
        self.all.retain(|replica| {
            if limit != 0 && replica.held.len() > limit {
                tracing::warn!(
                    "Dropping replica {}: the writes during its sync exceed client-output-buffer-limit",
                    replica.host(engine)
                );
                engine.clients.close(replica.client);
                engine.clients.closed_for_output += 1;
            }
            let is_connected =
                engine.clients.get(replica.client).is_some_and(|client| !client.flags.contains(ClientFlags::CLOSE_NOW));
            if !is_connected {
                tracing::info!("Connection with replica {}:{} lost", replica.host(engine), replica.introduction.port);
            }
            is_connected
        });
    }

    /// Whether a full sync should start now, and if so whether it is diskless.
    pub fn due_transfer(&self, engine: &Engine) -> Option<bool> {
        let waiting = || self.all.iter().filter(|replica| replica.stage == Stage::AwaitingSnapshot);
        let config = &engine.config;
        let first_came = waiting().map(|replica| replica.last_alive).min().filter(|_| self.transfer.is_none())?;
        let is_diskless = config.repl_diskless_sync && waiting().all(|replica| replica.introduction.reads_end_marks);
        let has_gathered = engine.clock.now() >= first_came + Duration::from_secs(config.repl_diskless_sync_delay)
            || (1..=waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        (!is_diskless || has_gathered).then_some(is_diskless)
    }

    pub fn start_transfer(
        &mut self,
        engine: &mut Engine,
        background: &Background,
        point: ReplicationPoint,
        is_diskless: bool,
    ) {
        tracing::info!(
            "Starting BGSAVE for SYNC with target: {}",
            if is_diskless { "replicas sockets" } else { "disk" }
        );
        let agreement = format!("FULLRESYNC {} {}", point.id, point.offset);
        for replica in self.all.iter_mut().filter(|replica| replica.stage == Stage::AwaitingSnapshot) {
            replica.stage = Stage::Preparing;
            if !replica.is_legacy {
                engine.clients.send(replica.client, engine.clock.now_ms(), |link| link.status(&agreement));
            }
        }
        match Transfer::start(engine, background, point, is_diskless) {
            Ok(transfer) => self.transfer = Some(transfer),
            Err(error) => self.end_transfer(engine, Err(error)),
        }
    }

    fn has_window(&self, engine: &Engine) -> bool {
        let mut links = self
            .all
            .iter()
            .filter(|replica| replica.is_in_transfer())
            .filter_map(|replica| engine.clients.get(replica.client));
        links.all(|client| client.unsent_bytes() < WINDOW_BYTES)
    }

    /// Returns whether the replicas' sockets are what holds it back.
    pub fn advance_transfer(&mut self, engine: &mut Engine) -> bool {
        let Some(transfer) = &mut self.transfer else { return false };
        if !self.all.iter().any(Replica::is_in_transfer) {
            transfer.job.cancel(&mut engine.data.keyspace);
            self.transfer = None;
            return false;
        }
        transfer.advance(engine);
        if let Some(error) = transfer.job.overflow() {
            self.end_transfer(engine, Err(error));
            return false;
        }
        while self.has_window(engine) {
            match self.transfer.as_mut().and_then(Transfer::next_piece) {
                None => return false,
                Some(Piece::End(outcome)) => self.end_transfer(engine, outcome),
                Some(Piece::Bytes(chunk)) => {
                    for replica in self.all.iter_mut().filter(|replica| replica.is_in_transfer()) {
                        (replica.stage, replica.last_alive) = (Stage::Receiving, engine.clock.now());
                        // The window bounds these bytes, so the output limit need not.
                        engine.clients[replica.client].replies.raw_shared(&chunk);
                        engine.clients.touch(replica.client);
                    }
                }
            }
        }
        true
    }

    pub fn can_take_more(&self, engine: &Engine) -> bool {
        self.transfer.is_some() && self.has_window(engine)
    }

    fn end_transfer(&mut self, engine: &mut Engine, outcome: std::io::Result<()>) {
        let is_diskless = self.transfer.take().is_some_and(|transfer| transfer.is_diskless);
        match &outcome {
            Ok(()) => tracing::info!("Background RDB transfer terminated with success"),
            Err(error) => tracing::warn!("The full sync failed: {error}"),
        }
        for replica in self.all.iter_mut().filter(|replica| replica.is_in_transfer()) {
            replica.last_alive = engine.clock.now();
            if outcome.is_err() {
                engine.clients.close(replica.client);
            } else if replica.introduction.wants_snapshot_only {
                replica.stage = Stage::AwaitingAck;
                engine.clients[replica.client].flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
                engine.clients.touch(replica.client);
            } else if is_diskless && !replica.has_acked {
                replica.stage = Stage::AwaitingAck;
            } else {
                replica.go_online(engine);
            }
        }
    }

    /// Once a second: keeps waiting replicas' links alive, and drops the silent and the stuck.
    pub fn check_links(&mut self, engine: &mut Engine) {
        self.introductions.retain(|&id, _| engine.clients.get(id).is_some());
        let (now, timeout) = (engine.clock.now(), Duration::from_secs(engine.config.repl_timeout));
        for replica in &mut self.all {
            let Some(client) = engine.clients.get(replica.client) else { continue };
            let (traffic, is_waiting_on_it) = match replica.stage {
                Stage::AwaitingSnapshot | Stage::Preparing => {
                    engine.clients.send(replica.client, engine.clock.now_ms(), |link| link.raw(b"\n"));
                    continue;
                }
                Stage::Receiving => (client.traffic.bytes_out, client.unsent_bytes() > 0),
                Stage::AwaitingAck | Stage::Online => (client.traffic.bytes_in, !replica.is_legacy),
            };
            if std::mem::replace(&mut replica.traffic_seen, traffic) != traffic || !is_waiting_on_it {
                replica.last_alive = now;
            } else if now > replica.last_alive + timeout {
                tracing::warn!("Disconnecting timedout replica {}:{}", replica.host(engine), replica.introduction.port);
                engine.clients.close(replica.client);
            }
        }
    }
}
