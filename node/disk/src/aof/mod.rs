//! The append-only file, in Redis 7's multi-part layout. It is a cursor on the log, whose bytes a thread writes.
//!
//! ```text
//! closed --- appendonly, or BGREWRITEAOF ---> open, incomplete --- a rewrite ends ---> open, complete
//!   ^  '---------------------------------- a replay has ended ------------------------------^  |
//!   '--------------------------------- appendonly is off, or a load begins --------------------'
//! ```
//!
//! These rules make a reply mean what the settings say:
//!
//! - The replies of a turn wait at the gate until its effects have been written, which is enough to survive
//!   the end of the process. Under `appendfsync always` they wait for an fsync.
//! - A restart reads only the files in the manifest. So until the first snapshot is there, as after a
//!   full sync, clients' writes do not run.
//!
//! | Modules | Job |
//! |---|---|
//! | `feed` | From the log to the writer, and how far that has got |
//! | `writer`, `folder`, `status` | The threads that own the files |
//! | `rewrite` | Replacing the files with a snapshot |
//! | `replay`, `reader` | Loading them |
//! | `manifest`, `note` | Formats |

mod feed;
mod folder;
mod manifest;
mod note;
mod reader;
mod replay;
mod rewrite;
mod status;
mod writer;

use std::io;
use std::time::{Duration, Instant};

use feed::Feed;
use keyfleet_config::{Config, FsyncPolicy};
use keyfleet_engine::{Engine, Error, error};
use keyfleet_log::{Log, Offsets};
use keyfleet_platform::Background;
use keyfleet_resp::Fields;
use keyfleet_store::buffer_limit::Budget;
pub use manifest::Manifest;
use manifest::Place;
pub use note::decode_time;
pub use reader::{AofReader, Fault, Item, trim};
pub(crate) use replay::{Replay, Step};
use rewrite::Rewriter;

use crate::{History, SnapshotJob};

/// Writes wait while this much waits for the disk. Only those who want no reply can get so far ahead.
pub const MAX_UNWRITTEN_BYTES: u64 = 32 << 20;
/// How often a wait for the first snapshot looks at it.
const FLUSH_POLL: Duration = Duration::from_micros(50);

pub struct Aof {
    background: Background,
    /// Present while it is open: while it is on, or is being rewritten once while it is off.
    feed: Option<Feed>,
    rewriter: Rewriter,
    /// `appendonly` has been off, and there has been no first snapshot since.
    was_off: bool,
}

impl Aof {
    pub(crate) fn new(background: Background) -> Self {
        Self { background, feed: None, rewriter: Rewriter::default(), was_off: false }
    }

    /// With `loaded`, it goes on from those files. Without, it needs a first snapshot.
    pub(crate) fn open(&mut self, engine: &mut Engine, loaded: Option<Manifest>) -> io::Result<()> {
        let place = Place::of(engine.config());
        let is_complete = loaded.is_some();
        let manifest = match loaded {
            Some(manifest) => manifest,
            None => Manifest::read(&self.background.files, &place.manifest_path())
                .map_err(|error| io::Error::other(format!("{error:#}")))?
                .unwrap_or_default(),
        };
        self.rewriter.continue_from(&manifest);
        self.feed = Some(Feed::open(&self.background, engine.log_mut(), place, manifest, is_complete)?);
        Ok(())
    }

    /// Leaves the files as they are, whole up to this moment.
    pub(crate) fn close(&mut self, engine: &mut Engine) {
        self.rewriter.cancel(engine);
        if let Some(feed) = self.feed.take() {
            feed.close(engine);
        }
    }

    /// The work of every turn. While the data is not worth keeping, `may_open` is false.
    pub(crate) fn poll(&mut self, engine: &mut Engine, history: &dyn History, may_open: bool) {
        let now = engine.clock().now();
        let is_on = engine.config().appendonly;
        // While it is off, a rewrite that a user asked for still runs, on files of its own.
        let has_own_rewrite = self.rewriter.is_requested() || self.rewriter.is_running() && !self.is_complete();
        if self.feed.is_some() && !is_on && !has_own_rewrite {
            self.close(engine);
        }
        let is_wanted = self.rewriter.is_requested() || is_on && self.rewriter.may_retry(now);
        if self.feed.is_none()
            && is_wanted
            && may_open
            && let Err(error) = self.open(engine, None)
        {
            self.rewriter.fail(&error, now);
        }
        let Some(feed) = &mut self.feed else { return };
        feed.poll(engine, history);
        self.rewriter.poll(engine, feed);
        if self.rewriter.is_due(feed.status(), engine.config(), now) && feed.prepare_to_rotate() {
            self.rewriter.start(engine, history, feed, &self.background);
        }
    }

    /// The disk is not asked to take two snapshots at once, unless writes are waiting for the AOF's.
    pub(crate) fn yield_to_save(&mut self, config: &Config, is_saving: bool) {
        self.rewriter.is_postponed = is_saving && !self.lacks_first_snapshot(config);
    }

    /// Holds back the writes that it could not keep. Call it every turn, and when the config has changed.
    pub fn hold_writes(&mut self, engine: &mut Engine) {
        self.was_off = !engine.config().appendonly || self.was_off && !self.is_complete();
        let is_refusing = self.write_refusal(engine.config()).is_some();
        engine.hold_client_writes(self.lacks_first_snapshot(engine.config()) && !is_refusing);
        if self.unwritten_bytes(engine.log()) > MAX_UNWRITTEN_BYTES {
            engine.allow_writes(0);
        }
    }

    /// Pings move the replication stream without any write, so its position is also noted now and then.
    pub(crate) fn ask_for_position_note(&mut self) {
        if let Some(feed) = &mut self.feed {
            feed.ask_for_position_note();
        }
    }

    /// BGREWRITEAOF. It starts at the end of this turn. Returns whether it has to wait for a save instead.
    pub fn request_rewrite(&mut self) -> Result<bool, Error> {
        self.rewriter.request().map(|()| self.rewriter.is_postponed)
    }

    /// Has all effects so far made durable soon, whatever `appendfsync` says.
    pub fn start_sync(&mut self, engine: &mut Engine, history: &dyn History) {
        if let Some(feed) = &mut self.feed {
            feed.start_sync(engine, history);
        }
    }

    /// Holds up the executor until the files hold all the data durably.
    pub fn flush(&mut self, engine: &mut Engine, history: &dyn History) -> Result<(), String> {
        self.rewriter.is_postponed = false;
        while self.feed.is_some()
            && self.is_incomplete(engine.config())
            && self.rewriter.may_retry(engine.clock().now())
            && self.failure().is_none()
        {
            self.poll(engine, history, true);
            if !self.rewriter.has_work() {
                self.background.threads.sleep(FLUSH_POLL);
            }
            engine.clock_mut().advance();
        }
        let is_incomplete = self.is_incomplete(engine.config());
        match &mut self.feed {
            None => Ok(()),
            Some(_) if is_incomplete => Err("its first snapshot could not be written".into()),
            Some(feed) => feed.flush(engine, history),
        }
    }

    pub(crate) fn has_work(&self, engine: &Engine) -> bool {
        self.rewriter.has_work() || self.feed.as_ref().is_some_and(|feed| feed.has_work(engine.log()))
    }

    /// Whether the files hold all the data, which is not so until the first snapshot is there.
    pub fn is_complete(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.status().is_complete)
    }

    /// Whether it is on, and a restart would not find the present data in it yet.
    pub fn is_incomplete(&self, config: &Config) -> bool {
        config.appendonly && !self.is_complete()
    }

    /// How far the log would survive a power cut, if at all.
    pub fn durable(&self, log: &Log) -> Option<Offsets> {
        self.feed.as_ref().filter(|_| self.is_complete()).map(|feed| feed.synced(log))
    }

    /// How far the log is as safe as `appendfsync` promises for an acknowledged write. `None` while it is closed.
    pub fn promised(&self, config: &Config, log: &Log) -> Option<Offsets> {
        let feed = self.feed.as_ref()?;
        Some(if config.appendfsync == FsyncPolicy::Always { feed.synced(log) } else { feed.written(log) })
    }

    /// Whether the disk fails or stalls. Then only those who wrote wait for it, so that others can ask what is wrong.
    pub fn is_stuck(&self, config: &Config, now: Instant) -> bool {
        let is_lagging = |feed: &Feed| config.appendfsync != FsyncPolicy::Always && feed.is_lagging(now);
        self.failure().is_some() || self.feed.as_ref().is_some_and(is_lagging)
    }

    pub fn unwritten_bytes(&self, log: &Log) -> u64 {
        self.feed.as_ref().map_or(0, |feed| feed.unread_bytes(log) + feed.queued_bytes())
    }

    /// The part of those that has been copied out of the log.
    pub fn queued_bytes(&self) -> u64 {
        self.feed.as_ref().map_or(0, Feed::queued_bytes)
    }

    pub(crate) fn rewrite_job(&self) -> Option<&SnapshotJob> {
        self.rewriter.job()
    }

    pub(crate) fn has_failed_to_rewrite(&self) -> bool {
        self.rewriter.consecutive_failures > 0
    }

    fn failure(&self) -> Option<&String> {
        self.feed.as_ref()?.status().failure()
    }

    /// Whether writes need a first snapshot that is not there yet. As in Redis, an AOF that is turned on
    /// while the node runs promises nothing before that, unless it is under `always`.
    fn lacks_first_snapshot(&self, config: &Config) -> bool {
        self.is_incomplete(config) && (!self.was_off || config.appendfsync == FsyncPolicy::Always)
    }

    pub(crate) fn write_refusal(&self, config: &Config) -> Option<Error> {
        let cause = self.failure().or(self.rewriter.disk_error().filter(|_| self.lacks_first_snapshot(config)))?;
        Some(error!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    pub(crate) fn describe(&self, engine: &Engine, out: &mut Fields) {
        out.flag("aof_enabled", engine.config().appendonly);
        let awaits_first_snapshot = self.is_incomplete(engine.config()) && !engine.conditions().is_loading;
        self.rewriter.describe(engine, awaits_first_snapshot, out);
        out.add("aof_last_write_status", if self.failure().is_some() { "err" } else { "ok" });
        if engine.config().appendonly {
            let status = self.feed.as_ref().map(Feed::status);
            let unwritten_bytes = self.unwritten_bytes(engine.log());
            out.add("aof_current_size", status.map_or(0, |status| status.total_bytes) + unwritten_bytes);
            out.add("aof_base_size", status.map_or(0, |status| status.base_bytes));
            out.add("aof_buffer_length", unwritten_bytes);
        }
    }
}
