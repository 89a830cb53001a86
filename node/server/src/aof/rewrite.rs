//! Replacing the AOF's files with a snapshot, by command or because they have grown.

use std::io;
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use keyfleet_engine::Engine;
use keyfleet_platform::Background;

use super::manifest::{Manifest, Part, Place};
use super::status::Status;
use super::writer::{Order, Writer};
use crate::persistence::{AtomicFile, ReplicationPoint, SnapshotJob, is_disk_error};

/// Each failed rewrite leaves one more file, so the pause after a failure doubles up to this.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(600);

enum Stage {
    Snapshot(SnapshotJob),
    /// Until the writer has made so many commits.
    Committing(u64),
}

#[derive(Default)]
pub struct Rewriter {
    running: Option<(Stage, Part, Instant)>,
    base_sequence: u64,
    pub is_scheduled: bool,
    /// The RDB file is being written, and the disk is not asked to take two snapshots at once.
    pub is_postponed: bool,
    pub count: u64,
    pub consecutive_failures: u32,
    /// With its cause, if that was the disk.
    last_failure: Option<(Instant, Option<String>)>,
    pub last_duration: Option<Duration>,
}

impl Rewriter {
    pub fn continue_from(&mut self, manifest: &Manifest) {
        self.base_sequence = manifest.base.as_ref().map_or(0, |base| base.sequence);
    }

    pub fn started(&self) -> Option<Instant> {
        self.running.as_ref().map(|&(_, _, started)| started)
    }

    pub fn job(&self) -> Option<&SnapshotJob> {
        if let Some((Stage::Snapshot(job), ..)) = &self.running { Some(job) } else { None }
    }

    pub fn has_work(&self) -> bool {
        self.job().is_some_and(SnapshotJob::has_work)
    }

    pub fn may_retry(&self, now: Instant) -> bool {
        let delay = Duration::from_secs(1 << self.consecutive_failures.min(16)).min(MAX_RETRY_DELAY);
        self.last_failure.as_ref().is_none_or(|(at, _)| now - *at >= delay)
    }

    /// How the disk failed the last rewrite, until another has begun.
    pub fn failure(&self) -> Option<&String> {
        self.last_failure.as_ref().filter(|_| self.running.is_none()).and_then(|(_, cause)| cause.as_ref())
    }

    pub fn is_due(&self, status: &Status, config: &Config, now: Instant) -> bool {
        let growth_percent = (status.total_bytes * 100 / status.base_bytes.max(1)).saturating_sub(100);
        let has_grown = status.total_bytes > config.auto_aof_rewrite_min_size
            && (1..=growth_percent).contains(&config.auto_aof_rewrite_percentage);
        let is_needed = has_grown || !status.is_complete || status.sync_error.is_some();
        self.running.is_none()
            && !self.is_postponed
            && status.retry_error().is_none()
            && (self.is_scheduled || is_needed && self.may_retry(now))
    }

    /// Every effect so far must have been sent to the writer.
    pub fn start(
        &mut self,
        engine: &mut Engine,
        writer: &Writer,
        background: Background,
        point: Option<ReplicationPoint>,
    ) {
        let place = Place::of(&engine.config);
        let base = place.base(self.base_sequence + 1);
        let path = place.path(&base);
        (self.is_scheduled, self.count) = (false, self.count + 1);
        let platform = background.platform.clone();
        let job = SnapshotJob::start(engine, background, point, move |encoder| {
            platform.files.create_folder(&place.dir)?;
            AtomicFile::remove_leftovers(&platform.files, &path);
            encoder.write_to(AtomicFile::create(&platform, &path)?)?.commit()
        });
        match job {
            Ok(job) => {
                tracing::info!("Background append only file rewriting started");
                writer.send(Order::Rotate);
                engine.data.effects.aof.forget_selection();
                self.running = Some((Stage::Snapshot(job), base, engine.clock.now()));
            }
            Err(error) => self.fail(&error, engine.clock.now()),
        }
    }

    pub fn poll(&mut self, engine: &mut Engine, writer: &Writer, status: &Status) {
        if let Some(job) = self.job() {
            job.set_key_delay(engine.config.rdb_key_save_delay);
        }
        let Some((stage, base, started)) = &mut self.running else { return };
        match stage {
            Stage::Snapshot(job) => match job.poll(engine) {
                Some(Ok(())) => {
                    writer.send(Order::Commit(base.clone()));
                    *stage = Stage::Committing(status.commit_count + 1);
                }
                Some(Err(error)) => self.fail(&error, engine.clock.now()),
                None => {}
            },
            Stage::Committing(count) if status.commit_count >= *count => {
                tracing::info!("Background AOF rewrite finished successfully");
                (self.base_sequence, self.last_duration) = (base.sequence, Some(engine.clock.since(*started)));
                (self.running, self.consecutive_failures, self.last_failure) = (None, 0, None);
            }
            Stage::Committing(_) => {}
        }
    }

    /// Waits for the snapshot's thread, so that a later rewrite cannot meet it at the same file.
    pub fn cancel(&mut self, engine: &mut Engine) {
        if let Some((Stage::Snapshot(mut job), ..)) = self.running.take() {
            tracing::info!("Killing running AOF rewrite");
            job.cancel(&mut engine.data.keyspace);
            _ = job.finish(&mut engine.data.keyspace);
        }
    }

    pub fn fail(&mut self, error: &io::Error, now: Instant) {
        tracing::warn!("Background AOF rewrite failed: {error}");
        self.running = None;
        self.is_scheduled = false;
        self.last_failure = Some((now, is_disk_error(error).then(|| error.to_string())));
        self.consecutive_failures += 1;
    }
}
