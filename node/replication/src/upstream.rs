//! A replica's link to its primary.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keyfleet_config::Endpoint;
use keyfleet_log::Log;
use keyfleet_position::{Position, ReplicationPoint};
use keyfleet_resp::{LARGE_ARGUMENT_BYTES, Piece, Request};

use crate::replication::send;
use crate::{Acknowledgement, Action, Agreement, Handshake, LinkId, Replication, Turn};

/// The backoff after a failed attempt doubles from the first of these to the second.
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
const ACK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Upstream {
    pub primary: Endpoint,
    pub(crate) state: LinkPhase,
    /// When the link was last up. `None` before the first sync with this primary.
    pub(crate) last_up: Option<Instant>,
    /// Ask the primary, which is still this node's replica, to take over.
    pub(crate) asks_to_take_over: bool,
    pub(crate) failed_attempts: u32,
}

pub(crate) enum LinkPhase {
    BackingOff {
        until: Instant,
    },
    Connecting,
    /// A snapshot is coming. `is_related` says that it is of the history which the old data has.
    Receiving {
        is_related: bool,
    },
    Up(Session),
}

/// A link that is up.
pub(crate) struct Session {
    link: LinkId,
    /// The bytes of a transaction that has not ended. They count only when all of it has run.
    open_transaction: Vec<u8>,
    /// The last acknowledgement, and when it was sent.
    told: Option<(Acknowledgement, Instant)>,
    /// The primary has asked at these offsets, first and last, and the AOF has not got so far yet.
    asked: Option<(u64, u64)>,
}

impl Upstream {
    pub(crate) fn new(primary: Endpoint, now: Instant) -> Self {
        let state = LinkPhase::BackingOff { until: now };
        Self { primary, state, last_up: None, asks_to_take_over: false, failed_attempts: 0 }
    }

    pub fn link(&self) -> Option<LinkId> {
        if let LinkPhase::Up(session) = &self.state { Some(session.link) } else { None }
    }

    pub fn awaits_first_sync(&self) -> bool {
        self.last_up.is_none()
    }

    pub(crate) fn next_attempt(&self) -> Option<Instant> {
        if let LinkPhase::BackingOff { until } = self.state { Some(until) } else { None }
    }

    fn session(&mut self) -> Option<&mut Session> {
        if let LinkPhase::Up(session) = &mut self.state { Some(session) } else { None }
    }
}

impl Session {
    /// Acknowledges at once what the primary waits for or does not know, and otherwise once a second.
    ///
    /// A replica whose AOF has stopped taking writes falls silent, so that its primary no longer counts on it.
    fn acknowledge(&mut self, turn: &mut Turn<'_>, ack: Acknowledgement) {
        let is_answer = self.asked.is_some_and(|(first, _)| ack.offset >= first);
        let is_due = |(told, at): (Acknowledgement, Instant)| {
            let is_stuck = ack.offset == told.offset && ack.offset < turn.offset();
            Acknowledgement { offset: ack.offset, ..told } != ack || turn.now >= at + ACK_INTERVAL && !is_stuck
        };
        if !is_answer && !self.told.is_none_or(is_due) {
            return;
        }
        if is_answer {
            self.asked = self.asked.filter(|(_, last)| *last > ack.offset).map(|(_, last)| (ack.offset + 1, last));
        }
        self.told = Some((ack, turn.now));
        let mut words = vec!["REPLCONF".into(), "ACK".into(), ack.offset.to_string()];
        if let Some(durable_offset) = ack.durable_offset {
            words.extend(["FACK".into(), durable_offset.to_string()]);
        }
        if ack.is_aof_incomplete {
            // Other servers and older nodes read no further than the words that they know.
            words.extend(["AOF".into(), "incomplete".into()]);
        }
        send(turn.links, self.link, |output| output.bulks(&words));
    }
}

impl Replication {
    pub(crate) fn poll_upstream(&mut self, turn: &mut Turn<'_>, may_connect: bool) {
        let Some(upstream) = self.role.upstream_mut() else { return };
        match &mut upstream.state {
            LinkPhase::BackingOff { until } if may_connect && turn.now >= *until => {
                let resume = turn.log.backlog().map(|backlog| (self.history.id.as_str(), backlog.end));
                let handshake = Handshake::new(turn.config, resume, upstream.asks_to_take_over);
                self.actions.push_back(Action::Connect(upstream.primary.clone(), handshake));
                upstream.state = LinkPhase::Connecting;
            }
            LinkPhase::Up(session) if turn.links.state(session.link).is_none() => {
                tracing::info!("Connection with primary lost");
                upstream.state = LinkPhase::BackingOff { until: turn.now };
            }
            LinkPhase::Up(session) => {
                upstream.last_up = Some(turn.now);
                let ack = Acknowledgement {
                    offset: self.aof.promised.map_or(turn.offset(), |promised| promised.replicas),
                    durable_offset: self.aof.durable.map(|durable| durable.replicas),
                    is_aof_incomplete: self.aof.is_incomplete,
                };
                session.acknowledge(turn, ack);
            }
            LinkPhase::BackingOff { .. } | LinkPhase::Connecting | LinkPhase::Receiving { .. } => {}
        }
    }

    pub(crate) fn check_primary_link(&mut self, turn: &mut Turn<'_>) {
        let Some(link) = self.link_to_primary() else { return };
        let timeout_ms = turn.config.repl_timeout as i64 * 1000;
        if turn.links.state(link).is_some_and(|state| turn.now_ms - state.last_active_ms > timeout_ms) {
            tracing::warn!("PRIMARY timeout: no data nor PING received");
            turn.links.close(link);
        }
    }

    /// The primary has agreed to a full sync, of the history with this id.
    pub fn handle_full_sync(&mut self, id: &str) {
        if let Some(upstream) = self.role.upstream_mut() {
            upstream.state = LinkPhase::Receiving { is_related: id == self.history.id };
        }
    }

    /// Whether the old data may be served while the snapshot loads. That of another history would only mislead readers.
    pub fn is_snapshot_related(&self) -> bool {
        self.role.upstream().is_some_and(|upstream| matches!(upstream.state, LinkPhase::Receiving { is_related: true }))
    }

    /// The old data is being dropped, to make room for the snapshot.
    pub fn handle_data_dropped(&mut self, turn: &mut Turn<'_>) {
        self.replicas.disconnect_all(turn.links);
        self.history.clear(turn.log);
        if let Some(upstream) = self.role.upstream_mut() {
            upstream.last_up = None;
        }
    }

    /// The handshake has ended. After a full sync the data is the snapshot's, and `loaded` is the point that this named.
    pub fn handle_agreement(
        &mut self,
        turn: &mut Turn<'_>,
        agreement: Agreement,
        loaded: Option<ReplicationPoint>,
    ) -> Result<(), &'static str> {
        match agreement {
            Agreement::FullSync { id, offset } => {
                self.stream_db = loaded.as_ref().map_or(0, |point| point.db);
                let position = match loaded.filter(|point| point.id == id && point.offset == offset) {
                    Some(point) => point.position,
                    None => Position::in_history(&id, offset),
                };
                self.replicas.disconnect_all(turn.links);
                let point = ReplicationPoint { id, offset, db: self.stream_db, position };
                self.history.join(turn.log, point, turn.config.repl_backlog_size);
                tracing::info!("PRIMARY <-> REPLICA sync: Finished with success");
            }
            Agreement::Continue { .. } if turn.log.backlog().is_none() => {
                return Err("the primary offers to continue a stream that this node has not begun");
            }
            Agreement::Continue { id } => {
                if let Some(id) = id.filter(|id| *id != self.history.id) {
                    self.history.branch(turn.offset(), id);
                    // They learn the new id by coming back.
                    self.replicas.disconnect_all(turn.links);
                }
                self.history.is_foreign = false;
                tracing::info!("Successful partial resynchronization with primary");
            }
        }
        self.history.ignore_changes(turn.changes);
        Ok(())
    }

    /// The primary's stream comes over `link` from here on. Returns the database that it has selected.
    pub fn handle_link_up(&mut self, now: Instant, link: LinkId) -> usize {
        if let Some(upstream) = self.role.upstream_mut() {
            upstream.state = LinkPhase::Up(Session { link, open_transaction: Vec::new(), told: None, asked: None });
            upstream.last_up = Some(now);
            upstream.failed_attempts = 0;
            upstream.asks_to_take_over = false;
        }
        self.stream_db
    }

    pub fn handle_connect_failed(&mut self, now: Instant, cause: &str) {
        let Some(upstream) = self.role.upstream_mut() else { return };
        tracing::warn!("Cannot sync with primary {}: {cause}", upstream.primary);
        let backoff = (FIRST_BACKOFF * 2_u32.pow(upstream.failed_attempts.min(8))).min(MAX_BACKOFF);
        upstream.failed_attempts += 1;
        upstream.state = LinkPhase::BackingOff { until: now + backoff };
    }

    /// REPLCONF GETACK.
    pub fn handle_ack_request(&mut self, log: &Log) {
        if let Some(session) = self.role.upstream_mut().and_then(Upstream::session) {
            let offset = log.offsets().replicas;
            session.asked = Some((session.asked.map_or(offset, |(first, _)| first), offset));
        }
    }

    /// A request on `link` has run. `db` is what the link has selected now, or `None` inside a transaction.
    #[inline]
    pub fn handle_applied(&mut self, turn: &mut Turn<'_>, link: LinkId, request: Request<'_>, db: Option<usize>) {
        let session = self.role.upstream_mut().and_then(Upstream::session);
        let Some(session) = session.filter(|session| session.link == link) else { return };
        let Some(db) = db else {
            return request.raw().for_each(|piece| session.open_transaction.extend_from_slice(&piece));
        };
        self.stream_db = db;
        if session.open_transaction.is_empty() {
            turn.log.relay(request.raw(), turn.now_ms);
        } else {
            let mut queued = std::mem::take(&mut session.open_transaction);
            let shared;
            let piece = if queued.len() < LARGE_ARGUMENT_BYTES {
                Piece::Bytes(&queued)
            } else {
                queued.shrink_to_fit();
                shared = Arc::new(queued);
                Piece::Shared(&shared)
            };
            turn.log.relay([piece].into_iter().chain(request.raw()), turn.now_ms);
        }
        self.history.note_changes(turn.offset(), turn.changes);
    }
}
