//! The append-only file, in Redis 7's multi-part layout.
//!
//! The executor only hands each turn's effects to a thread. These rules make a reply mean what the
//! settings say:
//!
//! - The replies of a turn wait at the network's gate until its effects have been written, which is
//!   enough to survive the end of the process. Under `appendfsync always` they wait for an fsync.
//! - A restart reads only the files in the manifest. So until the first snapshot is there, as after a
//!   full sync, clients' writes do not run.

mod folder;
mod manifest;
mod note;
mod reader;
mod replay;
mod rewrite;
mod status;
mod writer;

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use keyfleet_config::{Config, FsyncPolicy};
use keyfleet_engine::{Engine, Error, error};
use keyfleet_platform::Background;
use keyfleet_resp::{Piece, PieceBuffer};
pub use manifest::{Manifest, Place};
pub use note::decode_time;
pub use reader::{AofReader, Fault, Item, trim};
pub use replay::{Replay, Step};
use rewrite::Rewriter;
use status::Status;
use writer::{Order, Writer};

use crate::admin::Fields;
use crate::net::Gate;
use crate::replication::Replication;

/// Unless under `always`, clients that only read stop waiting for a write that takes this long.
const MAX_WRITE_LAG: Duration = Duration::from_secs(1);
/// Writes wait while this much waits for the disk. Only those who want no reply can get so far ahead.
pub const MAX_UNWRITTEN_BYTES: u64 = 32 << 20;
/// With more unsynced than this, a rewrite begins with an fsync that replies need not wait for.
const MAX_BYTES_SYNCED_AT_ROTATION: u64 = 4 << 20;
const MAX_MILESTONES: usize = 256;

pub struct Aof {
    background: Background,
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
    /// `appendonly` has been off, and there has been no first snapshot since.
    was_off: bool,
    /// The offset that must be synced before the rewrite that is due starts.
    presync_offset: Option<u64>,
}

impl Aof {
    pub fn new(background: Background) -> Self {
        Self {
            background,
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
            was_off: false,
            presync_offset: None,
        }
    }

    /// With `loaded`, it goes on from those files. Without, it needs a first snapshot.
    pub fn open(&mut self, engine: &mut Engine, loaded: Option<Manifest>) -> io::Result<()> {
        let (place, is_complete) = (Place::of(&engine.config), loaded.is_some());
        let manifest = match loaded {
            Some(manifest) => manifest,
            None => Manifest::read(&self.background.files, &place.manifest_path())
                .map_err(|error| io::Error::other(format!("{error:#}")))?
                .unwrap_or_default(),
        };
        self.rewriter.continue_from(&manifest);
        let log = &mut engine.data.effects.aof;
        let writer = Writer::start(place, manifest, is_complete, log.offset(), self.background.clone())?;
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
        self.presync_offset = None;
        (self.status, self.durable_stream_offset, self.lag_probe) = (Status::default(), None, None);
    }

    /// Holds up the executor until the files hold all the data durably.
    pub fn flush(&mut self, engine: &mut Engine, replication: &mut Replication) -> Result<(), String> {
        self.rewriter.is_postponed = false;
        while self.writer.is_some()
            && engine.config.appendonly
            && !self.is_complete()
            && self.rewriter.may_retry(engine.clock.now())
            && self.failure().is_none()
        {
            self.poll(engine, replication, true);
            self.background.threads.sleep(Duration::from_micros(50));
            engine.clock.advance();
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
        if let Some(writer) = &self.writer {
            writer.send(Order::Sync(None));
        }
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
        self.status.failure()
    }

    /// Whether writes need a first snapshot that is not there yet. As in Redis, an AOF that is turned on
    /// while the node runs promises nothing before that, unless it is under `always`.
    fn lacks_first_snapshot(&self, config: &Config) -> bool {
        config.appendonly && !self.is_complete() && (!self.was_off || config.appendfsync == FsyncPolicy::Always)
    }

    pub fn write_refusal(&self, config: &Config) -> Option<Error> {
        let cause = self.failure().or(self.rewriter.failure().filter(|_| self.lacks_first_snapshot(config)))?;
        Some(error!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    /// Holds back the writes that it could not keep. Call it every turn, and when the config has changed.
    pub fn hold_writes(&mut self, engine: &mut Engine) {
        self.was_off = !engine.config.appendonly || self.was_off && !self.is_complete();
        let is_refusing = self.write_refusal(&engine.config).is_some();
        engine.set_awaits_aof(self.lacks_first_snapshot(&engine.config) && !is_refusing);
        if self.unwritten_bytes(engine) > MAX_UNWRITTEN_BYTES {
            engine.allow_buffered_writes(0);
        }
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
        // Writes that wait for the first snapshot do not wait for a save as well.
        self.rewriter.is_postponed &= !self.lacks_first_snapshot(&engine.config);
        let is_rewriting = self.rewriter.is_scheduled || self.rewriter.started().is_some();
        if self.writer.is_some()
            && !engine.config.appendonly
            && (!is_rewriting || self.is_complete() && !self.rewriter.is_scheduled)
        {
            self.close(engine);
        }
        let is_wanted =
            self.rewriter.is_scheduled || engine.config.appendonly && self.rewriter.may_retry(engine.clock.now());
        if self.writer.is_none()
            && is_wanted
            && may_open
            && let Err(error) = self.open(engine, None)
        {
            self.rewriter.fail(&error, engine.clock.now());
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
        if is_needed && self.rewriter.is_due(&self.status, &engine.config, engine.clock.now()) && self.presync() {
            // What came before the snapshot belongs in the old file.
            self.end_batch(engine, replication);
            self.positions = note::Positions::default();
            let (point, writer) = (replication.point(engine), self.writer.as_ref().expect("it was there above"));
            self.rewriter.start(engine, writer, self.background.clone(), point);
            engine.data.effects.aof.is_enabled |= self.rewriter.started().is_some();
        }
        self.track_durability(engine.data.effects.aof.offset(), replication.offset(engine));
    }

    /// Returns whether little enough is unsynced for a rewrite to start, and otherwise sees to that.
    fn presync(&mut self) -> bool {
        let Status { written_offset, synced_offset, .. } = self.status;
        let is_ready = match self.presync_offset {
            _ if !self.is_complete() || self.failure().is_some() => true,
            Some(offset) => synced_offset >= offset,
            None => written_offset - synced_offset <= MAX_BYTES_SYNCED_AT_ROTATION,
        };
        if is_ready {
            self.presync_offset = None;
        } else if let (None, Some(writer)) = (self.presync_offset, &self.writer) {
            writer.send(Order::Sync(None));
            self.presync_offset = Some(written_offset);
        }
        is_ready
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
        self.lag_probe = self.lag_probe.or(Some((now, offset))).filter(|probe| probe.1 > self.status.written_offset);
        let is_lagging = self.lag_probe.is_some_and(|(since, _)| now > since + MAX_WRITE_LAG)
            && engine.config.appendfsync != FsyncPolicy::Always;
        // While the disk fails or stalls, only those who wrote wait. Others must be able to ask what is wrong.
        let needed = if is_lagging || self.failure().is_some() { 0 } else { offset };
        Gate { needed, reached: self.promised_offset(&engine.config) }
    }

    /// It is also called periodically, since pings move the replication stream without any write.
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
        let is_imminent =
            (rewriter.is_scheduled || awaits_first && rewriter.may_retry(engine.clock.now())) && !rewriter.is_postponed;
        out.flag("aof_enabled", engine.config.appendonly);
        out.flag("aof_rewrite_in_progress", rewriter.started().is_some() || is_imminent);
        out.flag("aof_rewrite_scheduled", rewriter.is_scheduled || awaits_first && rewriter.started().is_none());
        out.add("aof_last_rewrite_time_sec", rewriter.last_duration.map_or(-1, |duration| duration.as_secs() as i64));
        out.add(
            "aof_current_rewrite_time_sec",
            rewriter.started().map_or(-1, |at| engine.clock.since(at).as_secs() as i64),
        );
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
