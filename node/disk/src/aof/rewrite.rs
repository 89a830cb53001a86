//! Replacing the AOF's files with a snapshot, by command or because they have grown.

use std::io;
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use keyfleet_engine::{Engine, Error, Outcome};
use keyfleet_platform::Background;
use keyfleet_resp::Fields;

use super::feed::Feed;
use super::manifest::{Manifest, Part, Place};
use super::status::Status;
use crate::saver::Failure;
use crate::snapshot::starting_point;
use crate::{AtomicFile, History, SnapshotJob};

/// Each failed rewrite leaves one more file, so the backoff after a failure doubles up to this.
const MAX_BACKOFF: Duration = Duration::from_secs(600);

#[derive(Default)]
enum Rewrite {
    #[default]
    Idle,
    /// A user has asked for one.
    Requested,
    Snapshotting {
        job: Box<SnapshotJob>,
        base: Part,
    },
    /// The snapshot is on disk, and the manifest names it once the writer has made so many commits.
    Committing {
        commit_count: u64,
        base: Part,
        started: Instant,
    },
}

#[derive(Default)]
pub struct Rewriter {
    state: Rewrite,
    base_sequence: u64,
    /// No rewrite starts, since the RDB file is being written.
    pub is_postponed: bool,
    count: u64,
    pub consecutive_failures: u32,
    last_failure: Option<Failure>,
    last_duration: Option<Duration>,
}

impl Rewriter {
    pub fn continue_from(&mut self, manifest: &Manifest) {
        self.base_sequence = manifest.base.as_ref().map_or(0, |base| base.sequence);
    }

    pub fn request(&mut self) -> Outcome {
        if self.is_running() {
            return Err(Error::new("ERR Background append only file rewriting already in progress"));
        }
        self.state = Rewrite::Requested;
        Ok(())
    }

    pub fn is_requested(&self) -> bool {
        matches!(self.state, Rewrite::Requested)
    }

    pub fn is_running(&self) -> bool {
        self.started().is_some()
    }

    fn started(&self) -> Option<Instant> {
        match &self.state {
            Rewrite::Idle | Rewrite::Requested => None,
            Rewrite::Snapshotting { job, .. } => Some(job.started),
            Rewrite::Committing { started, .. } => Some(*started),
        }
    }

    pub fn job(&self) -> Option<&SnapshotJob> {
        if let Rewrite::Snapshotting { job, .. } = &self.state { Some(job) } else { None }
    }

    pub fn has_work(&self) -> bool {
        self.job().is_some_and(SnapshotJob::has_work)
    }

    pub fn may_retry(&self, now: Instant) -> bool {
        let backoff = Duration::from_secs(1 << self.consecutive_failures.min(16)).min(MAX_BACKOFF);
        self.last_failure.as_ref().is_none_or(|failure| now >= failure.at + backoff)
    }

    /// How the disk failed the last rewrite, until another has begun.
    pub fn disk_error(&self) -> Option<&String> {
        self.last_failure.as_ref().filter(|_| !self.is_running())?.disk_error.as_ref()
    }

    pub fn is_due(&self, status: &Status, config: &Config, now: Instant) -> bool {
        if self.is_running() || self.is_postponed || status.retry_error().is_some() {
            return false;
        }
        let growth_percent = (status.total_bytes * 100 / status.base_bytes.max(1)).saturating_sub(100);
        let has_grown = status.total_bytes > config.auto_aof_rewrite_min_size
            && (1..=growth_percent).contains(&config.auto_aof_rewrite_percentage);
        let is_needed = has_grown || !status.is_complete || status.sync_error.is_some();
        self.is_requested() || config.appendonly && is_needed && self.may_retry(now)
    }

    pub fn start(&mut self, engine: &mut Engine, history: &dyn History, feed: &mut Feed, background: &Background) {
        let place = Place::of(engine.config());
        let base = place.base(self.base_sequence + 1);
        let path = place.path(&base);
        let platform = background.platform.clone();
        let point = starting_point(engine, history);
        self.count += 1;
        let job = SnapshotJob::start(engine, background.clone(), point, move |encoder| {
            platform.files.create_folder(&place.dir)?;
            AtomicFile::remove_leftovers(&platform.files, &path);
            encoder.write_to(AtomicFile::create(&platform, &path)?)?.commit()
        });
        match job {
            Ok(job) => {
                tracing::info!("Background append only file rewriting started");
                feed.rotate(engine, history);
                self.state = Rewrite::Snapshotting { job: Box::new(job), base };
            }
            Err(error) => self.fail(&error, engine.clock().now()),
        }
    }

    pub fn poll(&mut self, engine: &mut Engine, feed: &Feed) {
        match &mut self.state {
            Rewrite::Snapshotting { job, base } => {
                job.set_key_delay(engine.config().rdb_key_save_delay);
                match job.poll(engine) {
                    None => {}
                    Some(Err(error)) => self.fail(&error, engine.clock().now()),
                    Some(Ok(())) => {
                        feed.commit(base.clone());
                        let commit_count = feed.status().commit_count + 1;
                        self.state = Rewrite::Committing { commit_count, base: base.clone(), started: job.started };
                    }
                }
            }
            Rewrite::Committing { commit_count, base, started } if feed.status().commit_count >= *commit_count => {
                tracing::info!("Background AOF rewrite finished successfully");
                self.base_sequence = base.sequence;
                self.last_duration = Some(engine.clock().since(*started));
                self.state = Rewrite::Idle;
                self.consecutive_failures = 0;
                self.last_failure = None;
            }
            Rewrite::Idle | Rewrite::Requested | Rewrite::Committing { .. } => {}
        }
    }

    /// Ends a running rewrite. It waits for the snapshot's thread, so that a later one cannot meet it at the same file.
    pub fn cancel(&mut self, engine: &mut Engine) {
        if self.is_running()
            && let Rewrite::Snapshotting { mut job, .. } = std::mem::take(&mut self.state)
        {
            tracing::info!("Killing running AOF rewrite");
            job.cancel(engine.keyspace_for_snapshots());
            _ = job.finish(engine.keyspace_for_snapshots());
        }
    }

    pub fn fail(&mut self, error: &io::Error, now: Instant) {
        tracing::warn!("Background AOF rewrite failed: {error}");
        self.state = Rewrite::Idle;
        self.last_failure = Some(Failure::new(now, error));
        self.consecutive_failures += 1;
    }

    pub fn describe(&self, engine: &Engine, awaits_first_snapshot: bool, out: &mut Fields) {
        let is_wanted = self.is_requested() || awaits_first_snapshot && self.may_retry(engine.clock().now());
        // Such a rewrite starts at the end of this turn.
        let is_imminent = is_wanted && !self.is_postponed;
        let running_time = self.started().map(|started| engine.clock().since(started));
        out.flag("aof_rewrite_in_progress", self.is_running() || is_imminent);
        out.flag("aof_rewrite_scheduled", self.is_requested() || awaits_first_snapshot && !self.is_running());
        out.add("aof_last_rewrite_time_sec", self.last_duration.map_or(-1, |duration| duration.as_secs() as i64));
        out.add("aof_current_rewrite_time_sec", running_time.map_or(-1, |duration| duration.as_secs() as i64));
        out.add("aof_last_bgrewrite_status", if self.consecutive_failures > 0 { "err" } else { "ok" });
        out.add("aof_rewrites", self.count);
        out.add("aof_rewrites_consecutive_failures", self.consecutive_failures);
    }
}
