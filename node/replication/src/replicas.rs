//! The replicas of this node, and the stream to each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use keyfleet_config::{ClientClass, Endpoint};
use keyfleet_log::{Cursor, Log};

use crate::replication::send;
use crate::{LinkId, LinkState, Links, Turn};

/// A link is given more only while it has less than this unsent. The rest waits in the log, or in the snapshot.
pub const WINDOW_BYTES: usize = 1 << 20;
/// The window is wider by what the turn has added to the stream, or busy turns would outrun a healthy replica.
/// This bounds that, and is more than a socket takes at once.
const MAX_WIDENING_BYTES: u64 = 8 << 20;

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

/// REPLCONF ACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Acknowledgement {
    pub offset: u64,
    /// How far the replica's AOF is durable.
    pub durable_offset: Option<u64>,
    /// It could acknowledge no write yet, and so is not handed the primary's role.
    pub is_aof_incomplete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncState {
    AwaitingSnapshot,
    /// The snapshot has started, but none of it has been sent.
    Preparing,
    Receiving,
    /// It has a whole snapshot that ended in a mark. Nothing may follow until it has seen that.
    AwaitingAck,
    Streaming,
}

pub struct Replica {
    pub link: LinkId,
    /// Where its connection comes from.
    pub source_ip: String,
    pub introduction: Introduction,
    pub state: SyncState,
    /// It asked with SYNC, which has no offsets and no acknowledgements.
    pub is_legacy: bool,
    /// What it gets next, from the start of its snapshot on.
    pub cursor: Option<Cursor>,
    pub acked: Acknowledgement,
    pub has_acked: bool,
    /// When it was last heard from, or took bytes of its snapshot.
    pub last_alive: Instant,
    traffic_seen: u64,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.state, SyncState::AwaitingAck | SyncState::Streaming)
    }

    pub fn is_in_transfer(&self) -> bool {
        matches!(self.state, SyncState::Preparing | SyncState::Receiving)
    }

    pub fn is_fed(&self) -> bool {
        self.state != SyncState::AwaitingSnapshot
    }

    /// The address at which it serves clients.
    pub fn endpoint(&self) -> Endpoint {
        let host = self.introduction.address.as_ref().unwrap_or(&self.source_ip).clone();
        Endpoint { host, port: self.introduction.port }
    }

    pub fn lag_seconds(&self, now: Instant) -> u64 {
        now.duration_since(self.last_alive).as_secs()
    }

    pub fn pinned_bytes(&self, log: &Log) -> u64 {
        self.cursor.as_ref().map_or(0, |cursor| log.bytes_after(cursor))
    }

    pub fn can_take_stream(&self, log: &Log, state_of: impl Fn(LinkId) -> Option<LinkState>) -> bool {
        self.state == SyncState::Streaming
            && self.cursor.as_ref().is_some_and(|cursor| cursor.offset() < log.offsets().replicas)
            && state_of(self.link).is_some_and(|link| link.unsent_bytes < WINDOW_BYTES)
    }

    /// An acknowledgement can come before the host has said that the snapshot ended.
    pub fn acknowledge(&mut self, now: Instant, ack: Acknowledgement) {
        self.acked = Acknowledgement {
            offset: self.acked.offset.max(ack.offset),
            durable_offset: self.acked.durable_offset.max(ack.durable_offset),
            is_aof_incomplete: ack.is_aof_incomplete,
        };
        self.last_alive = now;
        self.has_acked = true;
        if self.state == SyncState::AwaitingAck && self.cursor.is_some() {
            self.start_streaming();
        }
    }

    pub fn start_streaming(&mut self) {
        self.state = SyncState::Streaming;
        tracing::info!("Synchronization with replica {} succeeded", self.endpoint());
    }

    fn send_stream(&mut self, turn: &mut Turn<'_>, window_bytes: usize) {
        let (Some(cursor), Some(link)) = (&mut self.cursor, turn.links.state(self.link)) else { return };
        let room_bytes = window_bytes.saturating_sub(link.unsent_bytes);
        if room_bytes == 0 || cursor.offset() == turn.offset() {
            // It still passes the bytes that are for others, so as not to pin them.
            turn.log.read(cursor, 0, |_| {});
        } else if let Some(output) = turn.links.output(self.link) {
            turn.log.read(cursor, room_bytes, |record| record.pieces().for_each(|piece| output.raw(&piece)));
        } else {
            self.cursor = None;
        }
        turn.links.set_pinned_bytes(self.link, self.pinned_bytes(turn.log));
    }
}

#[derive(Default)]
pub struct Replicas {
    all: Vec<Replica>,
    /// Of clients that have not asked to sync yet.
    pub introductions: BTreeMap<LinkId, Introduction>,
    /// The stream's offset when the replicas were last given some of it.
    offset_at_last_send: u64,
}

impl Replicas {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.all.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.all.iter_mut()
    }

    pub fn online(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.iter().filter(|replica| replica.is_online())
    }

    pub fn add(&mut self, now: Instant, link: LinkId, source_ip: String) -> &mut Replica {
        self.all.push_mut(Replica {
            link,
            source_ip,
            introduction: self.introductions.remove(&link).unwrap_or_default(),
            state: SyncState::AwaitingSnapshot,
            is_legacy: false,
            cursor: None,
            acked: Acknowledgement::default(),
            has_acked: false,
            last_alive: now,
            traffic_seen: 0,
        })
    }

    pub fn disconnect_all(&mut self, links: &mut dyn Links) {
        for replica in self.all.drain(..) {
            links.close(replica.link);
        }
    }

    /// Gives each replica that has had its snapshot as much of the stream as its link has room for.
    pub fn send_stream(&mut self, turn: &mut Turn<'_>) {
        let added_bytes = turn.offset().saturating_sub(self.offset_at_last_send);
        self.offset_at_last_send = turn.offset();
        let window_bytes = WINDOW_BYTES + added_bytes.min(MAX_WIDENING_BYTES) as usize;
        for replica in self.iter_mut().filter(|replica| replica.state == SyncState::Streaming) {
            replica.send_stream(turn, window_bytes);
        }
    }

    /// Forgets those that have gone, and drops those that are too far behind a full sync. Returns how many it dropped.
    pub fn prune(&mut self, turn: &mut Turn<'_>) -> usize {
        let limit = turn.config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes;
        let mut dropped = 0;
        self.all.retain(|replica| {
            if limit != 0 && replica.state != SyncState::Streaming && replica.pinned_bytes(turn.log) > limit {
                let host = replica.endpoint().host;
                tracing::warn!("Dropping replica {host}: the writes during its sync exceed client-output-buffer-limit");
                turn.links.close(replica.link);
                dropped += 1;
            }
            let is_connected = turn.links.state(replica.link).is_some();
            if !is_connected {
                tracing::info!("Connection with replica {} lost", replica.endpoint());
            }
            is_connected
        });
        dropped
    }

    /// Once a second: keeps waiting replicas' links alive, and drops the silent and the stuck.
    pub fn check_links(&mut self, turn: &mut Turn<'_>) {
        self.introductions.retain(|&link, _| turn.links.state(link).is_some());
        let timeout = Duration::from_secs(turn.config.repl_timeout);
        for replica in &mut self.all {
            let Some(link) = turn.links.state(replica.link) else { continue };
            let (traffic, is_waiting_on_it) = match replica.state {
                SyncState::AwaitingSnapshot | SyncState::Preparing => {
                    send(turn.links, replica.link, |output| output.raw(b"\n"));
                    continue;
                }
                SyncState::Receiving => (link.bytes_out, link.unsent_bytes > 0),
                SyncState::AwaitingAck | SyncState::Streaming => (link.bytes_in, !replica.is_legacy),
            };
            if std::mem::replace(&mut replica.traffic_seen, traffic) != traffic || !is_waiting_on_it {
                replica.last_alive = turn.now;
            } else if turn.now > replica.last_alive + timeout {
                tracing::warn!("Disconnecting timedout replica {}", replica.endpoint());
                turn.links.close(replica.link);
            }
        }
    }
}
