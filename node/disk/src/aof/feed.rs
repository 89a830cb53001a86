//! An open AOF, as the executor sees it: it copies each turn's effects from the log to the writer.

use std::io;
use std::time::{Duration, Instant};

use keyfleet_config::FsyncPolicy;
use keyfleet_engine::Engine;
use keyfleet_log::{Audience, Cursor, Log, Offsets};
use keyfleet_platform::Background;
use keyfleet_resp::{Piece, PieceBuffer};

use super::manifest::{Manifest, Part, Place};
use super::note;
use super::status::{Progress, Status};
use super::writer::{Order, Writer};
use crate::History;

/// A write that takes longer counts as a stall.
const MAX_WRITE_LAG: Duration = Duration::from_secs(1);
/// With more unsynced than this, a rewrite begins with an fsync that replies need not wait for.
const MAX_BYTES_SYNCED_AT_ROTATION: u64 = 4 << 20;

pub struct Feed {
    writer: Writer,
    /// Absent until there is a file that continues a snapshot.
    cursor: Option<Cursor>,
    /// As the writer last reported it.
    status: Status,
    /// What the writer has been given.
    handed: Progress,
    policy: Option<FsyncPolicy>,
    /// What had been handed over at some time, and has not been written yet.
    lag_probe: Option<(Instant, u64)>,
    /// How much must be synced before the rewrite that is due starts.
    presync_bytes: Option<u64>,
    positions: note::Positions,
    is_position_due: bool,
    noted_second: i64,
}

impl Feed {
    pub fn open(
        background: &Background,
        log: &mut Log,
        place: Place,
        manifest: Manifest,
        is_complete: bool,
    ) -> io::Result<Self> {
        let handed = Progress { offsets: log.offsets(), bytes: 0 };
        let writer = Writer::start(place, manifest, is_complete, handed, background.clone())?;
        log.forget_selection(Audience::AOF);
        Ok(Self {
            cursor: is_complete.then(|| log.start_reading(Audience::AOF)),
            status: writer.status(),
            writer,
            handed,
            policy: None,
            lag_probe: None,
            presync_bytes: None,
            positions: note::Positions::default(),
            is_position_due: false,
            noted_second: 0,
        })
    }

    /// Holds up the executor until what can be written is durable.
    pub fn close(mut self, engine: &mut Engine) {
        let batch = self.read_log(engine);
        self.send(batch, engine.log());
        engine.log_mut().stop_reading(Audience::AOF);
        self.writer.stop();
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    pub fn poll(&mut self, engine: &mut Engine, history: &dyn History) {
        if !self.is_gathering() {
            self.hand_over(engine, history);
        }
        let policy = engine.config().appendfsync;
        if self.policy.replace(policy) != Some(policy) {
            self.writer.send(Order::SetPolicy(policy));
        }
        self.status = self.writer.status();
        let probe = self.lag_probe.unwrap_or((engine.clock().now(), self.handed.bytes));
        self.lag_probe = (probe.1 > self.status.written.bytes).then_some(probe);
    }

    /// Whether effects came after this turn's hand-over.
    pub fn has_work(&self, log: &Log) -> bool {
        self.unread_bytes(log) > 0 && !self.is_gathering()
    }

    /// Under `always`, effects gather in the log until the turn after an fsync has ended. The clients that it
    /// lets go then share the next one with the rest, where two groups would wait for each other's.
    fn is_gathering(&self) -> bool {
        self.policy == Some(FsyncPolicy::Always)
            && self.status.synced.bytes < self.handed.bytes
            && self.status.failure().is_none()
    }

    pub fn is_lagging(&self, now: Instant) -> bool {
        self.lag_probe.is_some_and(|(since, _)| now > since + MAX_WRITE_LAG)
    }

    pub fn unread_bytes(&self, log: &Log) -> u64 {
        self.cursor.as_ref().map_or(0, |cursor| log.offsets().aof - cursor.offset())
    }

    pub fn queued_bytes(&self) -> u64 {
        self.handed.bytes - self.status.written.bytes
    }

    pub fn written(&self, log: &Log) -> Offsets {
        reach(self.status.written, log)
    }

    pub fn synced(&self, log: &Log) -> Offsets {
        reach(self.status.synced, log)
    }

    pub fn ask_for_position_note(&mut self) {
        self.is_position_due = true;
    }

    pub fn start_sync(&mut self, engine: &mut Engine, history: &dyn History) {
        self.hand_over(engine, history);
        self.writer.send(Order::Sync(None));
    }

    /// Holds up the executor until all is durable, or the disk fails.
    pub fn flush(&mut self, engine: &mut Engine, history: &dyn History) -> Result<(), String> {
        self.ask_for_position_note();
        self.hand_over(engine, history);
        self.writer.flush()
    }

    /// Returns whether little enough is unsynced for a rewrite to start, and otherwise sees to that.
    pub fn prepare_to_rotate(&mut self) -> bool {
        let Status { written, synced, .. } = self.status;
        let is_ready = match self.presync_bytes {
            _ if !self.status.is_complete || self.status.failure().is_some() => true,
            Some(bytes) => synced.bytes >= bytes,
            None => written.bytes - synced.bytes <= MAX_BYTES_SYNCED_AT_ROTATION,
        };
        if is_ready {
            self.presync_bytes = None;
        } else if self.presync_bytes.is_none() {
            self.writer.send(Order::Sync(None));
            self.presync_bytes = Some(written.bytes);
        }
        is_ready
    }

    /// A snapshot has just started. What came before it belongs in the old file, and what follows in a new one.
    pub fn rotate(&mut self, engine: &mut Engine, history: &dyn History) {
        self.hand_over(engine, history);
        self.writer.send(Order::Rotate);
        self.positions = note::Positions::default();
        let log = engine.log_mut();
        log.forget_selection(Audience::AOF);
        self.cursor.get_or_insert_with(|| log.start_reading(Audience::AOF));
    }

    /// That snapshot is on disk as `base`.
    pub fn commit(&self, base: Part) {
        self.writer.send(Order::Commit(base));
    }

    /// The position goes to the disk with the writes, or a copy that has them could rank below one that has not.
    fn hand_over(&mut self, engine: &mut Engine, history: &dyn History) {
        let mut batch = self.read_log(engine);
        let is_due = std::mem::take(&mut self.is_position_due) || !batch.is_empty();
        // In the middle of a script the position has writes that the file never gets.
        let may_note = engine.config().safe_restart && self.cursor.is_some() && !engine.log().has_open_unit();
        if is_due
            && may_note
            && let Some(note) = history.point(engine).and_then(|point| self.positions.encode(point))
        {
            batch.push(Piece::Bytes(&note));
        }
        self.send(batch, engine.log());
    }

    fn read_log(&mut self, engine: &mut Engine) -> PieceBuffer {
        let mut batch = PieceBuffer::default();
        let Some(cursor) = &mut self.cursor else { return batch };
        let notes_time = engine.config().aof_timestamp_enabled;
        engine.log_mut().read(cursor, usize::MAX, |record| {
            let second = record.time_ms / 1000;
            if notes_time && std::mem::replace(&mut self.noted_second, second) != second {
                batch.push(Piece::Bytes(&note::encode_time(second)));
            }
            record.pieces().for_each(|piece| batch.push(piece));
        });
        batch
    }

    fn send(&mut self, batch: PieceBuffer, log: &Log) {
        let Some(cursor) = self.cursor.as_ref().filter(|_| !batch.is_empty()) else { return };
        let offsets = Offsets { aof: cursor.offset(), ..log.offsets() };
        self.handed = Progress { offsets, bytes: self.handed.bytes + batch.len() as u64 };
        self.writer.send(Order::Append(batch, self.handed));
    }
}

/// With no effect since, the file is as good as at the log's end, though pings have moved the stream.
fn reach(progress: Progress, log: &Log) -> Offsets {
    if progress.offsets.aof == log.offsets().aof { log.offsets() } else { progress.offsets }
}
