//! The append-only file, in Redis 7's multi-part layout.
//!
//! The executor only hands each turn's effects to a thread. Under `appendfsync always` the replies
//! of that turn wait at the network's gate until one fsync has covered them all.

mod manifest;
mod note;
mod reader;
mod replay;
mod rewrite;
mod writer;

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use keyfleet_config::{Config, FsyncPolicy};
use keyfleet_engine::{Engine, Error, error};
use keyfleet_resp::{Piece, PieceBuffer};
pub use manifest::{Manifest, Place};
pub use note::decode_time;
pub use reader::{AofReader, Fault, Item, trim};
pub use replay::{Replay, Step};
use rewrite::Rewriter;
use writer::{Order, Status, Writer};

use crate::admin::Fields;
use crate::net::Gate;
use crate::process::Waker;
use crate::replication::Replication;

/// Under the other policies too, replies wait when the disk is this far behind.
const MAX_WRITE_LAG: Duration = Duration::from_secs(1);
const MAX_LAG_BYTES: u64 = 32 << 20;
const MAX_MILESTONES: usize = 256;

pub struct Aof {
    waker: Waker,
    /// Present while the AOF is on, or is being rewritten once while it is off.
    writer: Option<Writer>,
    status: Status,
    policy: Option<FsyncPolicy>,
    pub rewriter: Rewriter,
    /// The end of what the writer has been given.
    handed_offset: u64,
    /// An offset that had not been written yet at that time.
    lag_probe: Option<(Instant, u64)>,
    /// AOF offsets that are not durable yet, each with the replication offset that it stands for.
    milestones: VecDeque<(u64, u64)>,
    durable_stream_offset: Option<u64>,
    positions: note::Positions,
    noted_second: i64,
}

impl Aof {
    pub fn new(waker: Waker) -> Self {
        Self {
            waker,
            writer: None,
            status: Status::default(),
            policy: None,
            rewriter: Rewriter::default(),
            handed_offset: 0,
            lag_probe: None,
            milestones: VecDeque::new(),
            durable_stream_offset: None,
            positions: note::Positions::default(),
            noted_second: 0,
        }
    }

    /// With `loaded`, it goes on from those files. Without, it needs a first snapshot.
    pub fn open(&mut self, engine: &mut Engine, loaded: Option<Manifest>) -> io::Result<()> {
        let (place, is_complete) = (Place::of(&engine.config), loaded.is_some());
        let manifest = match loaded {
            Some(manifest) => manifest,
            None => Manifest::read(&place.manifest_path())
                .map_err(|error| io::Error::other(format!("{error:#}")))?
                .unwrap_or_default(),
        };
        self.rewriter.continue_from(&manifest);
        let log = &mut engine.data.effects.aof;
        let writer = Writer::start(place, manifest, is_complete, log.offset(), self.waker.clone())?;
        log.forget_selection();
        (self.status, self.writer, self.policy) = (writer.status(), Some(writer), None);
        (log.is_enabled, self.handed_offset, self.positions) = (is_complete, 0, note::Positions::default());
        Ok(())
    }

    /// Leaves the files as they are, whole up to this moment.
    pub fn close(&mut self, engine: &mut Engine) {
        self.hand_over(engine);
        self.rewriter.cancel(engine);
        self.writer.take().into_iter().for_each(Writer::stop);
        engine.data.effects.aof.is_enabled = false;
        self.milestones.clear();
        (self.status, self.durable_stream_offset, self.lag_probe) = (Status::default(), None, None);
    }

    /// Holds up the executor until the files hold all the data durably.
    pub fn flush(&mut self, engine: &mut Engine, replication: &mut Replication) -> Result<(), String> {
        self.rewriter.is_postponed = false;
        while self.writer.is_some()
            && engine.config.appendonly
            && !self.is_complete()
            && self.rewriter.may_retry()
            && self.failure().is_none()
        {
            self.poll(engine, replication, true);
            std::thread::yield_now();
        }
        self.note_position(engine, replication);
        self.hand_over(engine);
        match &self.writer {
            Some(_) if engine.config.appendonly && !self.is_complete() => {
                Err("its first snapshot could not be written".into())
            }
            writer => writer.as_ref().map_or(Ok(()), Writer::flush),
        }
    }

    /// Whether effects came after this turn's hand-over.
    pub fn has_work(&self, engine: &Engine) -> bool {
        let log = &engine.data.effects.aof;
        self.rewriter.has_work() || log.offset() != log.taken_offset() && !self.is_gathering()
    }

    /// Under `always`, effects gather until the turn after an fsync has ended. The clients that it
    /// lets go then share the next one with the rest, where two groups would wait for each other's.
    fn is_gathering(&self) -> bool {
        let is_syncing = self.writer.is_some() && self.status.synced_offset < self.handed_offset;
        is_syncing && self.policy == Some(FsyncPolicy::Always) && self.failure().is_none()
    }

    pub fn is_complete(&self) -> bool {
        self.status.is_complete
    }

    /// How far the AOF's stream would survive a power cut, if at all.
    pub fn durable_offset(&self) -> Option<u64> {
        self.is_complete().then_some(self.status.synced_offset)
    }

    /// How far it is as safe as `appendfsync` promises for an acknowledged write, if at all.
    pub fn acknowledged_offset(&self, config: &Config) -> Option<u64> {
        self.is_complete().then(|| self.promised_offset(config))
    }

    fn promised_offset(&self, config: &Config) -> u64 {
        if config.appendfsync == FsyncPolicy::Always { self.status.synced_offset } else { self.status.written_offset }
    }

    pub fn is_durable(&self, offset: u64) -> bool {
        self.durable_offset() >= Some(offset)
    }

    /// Has all effects so far made durable soon, whatever `appendfsync` says.
    pub fn start_sync(&mut self, engine: &mut Engine, replication: &Replication) {
        self.end_batch(engine, replication);
        self.writer.iter().for_each(|writer| writer.send(Order::Flush(std::sync::mpsc::channel().0)));
    }

    /// The same, as an offset of the replication stream.
    pub fn durable_stream_offset(&self) -> Option<u64> {
        self.durable_stream_offset
    }

    pub fn unwritten_bytes(&self, engine: &Engine) -> u64 {
        if self.writer.is_some() {
            engine.data.effects.aof.offset().saturating_sub(self.status.written_offset)
        } else {
            0
        }
    }

    fn failure(&self) -> Option<&String> {
        self.status.write_error.as_ref().or(self.status.sync_error.as_ref())
    }

    pub fn write_refusal(&self) -> Option<Error> {
        self.failure().map(|cause| error!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    /// The position goes to the disk with the writes, or a copy that has them could rank below one that has not.
    fn end_batch(&mut self, engine: &mut Engine, replication: &Replication) {
        let log = &engine.data.effects.aof;
        if log.offset() != log.taken_offset() {
            self.note_position(engine, replication);
            self.hand_over(engine);
        }
    }

    fn hand_over(&mut self, engine: &mut Engine) {
        let (log, Some(writer)) = (&mut engine.data.effects.aof, &self.writer) else { return };
        let second = engine.clock.now_ms() / 1000;
        let mut batch = PieceBuffer::default();
        log.take(|piece| {
            if engine.config.aof_timestamp_enabled && std::mem::replace(&mut self.noted_second, second) != second {
                batch.push(Piece::Bytes(&note::encode_time(second)));
            }
            batch.push(piece);
        });
        if !batch.is_empty() {
            self.handed_offset = log.taken_offset();
            writer.send(Order::Append(batch, self.handed_offset));
        }
    }

    /// The work of every turn. While the data is not worth keeping, `may_open` is false.
    pub fn poll(&mut self, engine: &mut Engine, replication: &mut Replication, may_open: bool) {
        let is_rewriting = self.rewriter.is_scheduled || self.rewriter.started().is_some();
        if self.writer.is_some()
            && !engine.config.appendonly
            && (!is_rewriting || self.is_complete() && !self.rewriter.is_scheduled)
        {
            self.close(engine);
        }
        let is_wanted = self.rewriter.is_scheduled || engine.config.appendonly && self.rewriter.may_retry();
        if self.writer.is_none()
            && is_wanted
            && may_open
            && let Err(error) = self.open(engine, None)
        {
            self.rewriter.fail(&error);
        }
        if !self.is_gathering() {
            self.end_batch(engine, replication);
        }
        let Some(writer) = &self.writer else { return };
        if self.policy.replace(engine.config.appendfsync) != Some(engine.config.appendfsync) {
            writer.send(Order::SetPolicy(engine.config.appendfsync));
        }
        self.status = writer.status();
        self.rewriter.poll(engine, writer, &self.status);
        let is_needed = engine.config.appendonly || self.rewriter.is_scheduled;
        if is_needed && self.rewriter.is_due(&self.status, &engine.config) {
            // What came before the snapshot belongs in the old file.
            self.end_batch(engine, replication);
            self.positions = note::Positions::default();
            let (point, writer) = (replication.point(engine), self.writer.as_ref().expect("it was there above"));
            self.rewriter.start(engine, writer, self.waker.clone(), point);
            engine.data.effects.aof.is_enabled |= self.rewriter.started().is_some();
        }
        self.track_durability(engine.data.effects.aof.offset(), replication.offset(engine));
    }

    fn track_durability(&mut self, offset: u64, stream_offset: u64) {
        if self.milestones.len() == MAX_MILESTONES || self.milestones.back().is_some_and(|last| last.0 == offset) {
            self.milestones.pop_back();
        }
        self.milestones.push_back((offset, stream_offset));
        while let Some(&(_, reached)) = self.milestones.front().filter(|first| self.is_durable(first.0)) {
            self.durable_stream_offset = Some(reached);
            self.milestones.pop_front();
        }
    }

    /// What this turn's replies must wait for.
    pub fn gate(&mut self, engine: &Engine) -> Gate {
        let (offset, now) = (engine.data.effects.aof.offset(), engine.clock.now());
        if self.writer.is_none() {
            return Gate::OPEN;
        }
        // While the disk fails, only those who wrote wait. Others must be able to ask what is wrong.
        let needed = if self.failure().is_some() { 0 } else { offset };
        if engine.config.appendfsync == FsyncPolicy::Always {
            return Gate { needed, reached: self.status.synced_offset };
        }
        self.lag_probe = self.lag_probe.or(Some((now, offset))).filter(|probe| probe.1 > self.status.written_offset);
        let is_lagging = self.lag_probe.is_some_and(|(since, _)| now > since + MAX_WRITE_LAG)
            || self.unwritten_bytes(engine) > MAX_LAG_BYTES;
        if is_lagging { Gate { needed: 0, reached: self.status.written_offset } } else { Gate::OPEN }
    }

    /// Also the periodic work, since the stream moves without writes too.
    pub fn note_position(&mut self, engine: &mut Engine, replication: &Replication) {
        if engine.config.safe_restart
            && engine.data.effects.aof.is_enabled
            && let Some(note) = replication.position(engine).and_then(|point| self.positions.encode(point))
        {
            engine.data.effects.aof.push_raw(&note);
        }
    }

    pub fn describe(&self, engine: &Engine, out: &mut Fields) {
        let (rewriter, status) = (&self.rewriter, |is_bad: bool| if is_bad { "err" } else { "ok" });
        let awaits_first = engine.config.appendonly && !self.is_complete() && !engine.conditions.is_loading;
        // Such a rewrite starts at the end of this turn.
        let is_imminent = (rewriter.is_scheduled || awaits_first && rewriter.may_retry()) && !rewriter.is_postponed;
        out.flag("aof_enabled", engine.config.appendonly);
        out.flag("aof_rewrite_in_progress", rewriter.started().is_some() || is_imminent);
        out.flag("aof_rewrite_scheduled", rewriter.is_scheduled || awaits_first && rewriter.started().is_none());
        out.add("aof_last_rewrite_time_sec", rewriter.last_duration.map_or(-1, |duration| duration.as_secs() as i64));
        out.add("aof_current_rewrite_time_sec", rewriter.started().map_or(-1, |at| at.elapsed().as_secs() as i64));
        out.add("aof_last_bgrewrite_status", status(rewriter.consecutive_failures > 0));
        out.add("aof_rewrites", rewriter.count);
        out.add("aof_rewrites_consecutive_failures", rewriter.consecutive_failures);
        out.add("aof_last_write_status", status(self.failure().is_some()));
        if engine.config.appendonly {
            out.add("aof_current_size", self.status.total_bytes + self.unwritten_bytes(engine));
            out.add("aof_base_size", self.status.base_bytes);
            out.add("aof_buffer_length", self.unwritten_bytes(engine));
        }
    }
}
