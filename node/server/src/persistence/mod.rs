//! The data on disk: RDB files, and the state that they share with the AOF and with loading.

mod atomic_file;
mod commands;
mod load;
mod saver;
mod snapshot;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub use atomic_file::AtomicFile;
pub use commands::commands;
use keyfleet_engine::scripts::Libraries;
use keyfleet_engine::{Clock, Engine};
use keyfleet_platform::Background;
use keyfleet_platform::Platform;
pub use load::{LoadProgress, Loaded, Loader, ReplicationPoint};
use saver::Saver;
pub use snapshot::{BATCH_BYTES, Encoder, SnapshotJob, is_disk_error};

use crate::aof::Aof;
use crate::boot::Boot;
use crate::replication::Replication;

const REPORT_INTERVAL_MS: i64 = 2000;

/// `rdb-key-save-delay` and `key-load-delay`: so many microseconds after each key, or if negative, one after so many keys.
#[inline]
fn rest_after_key(platform: &Platform, key_number: usize, setting: impl Fn() -> i32, is_cancelled: &AtomicBool) {
    const LONGEST_SLEEP: Duration = Duration::from_millis(10);
    let first = setting();
    if first > 0 || first < 0 && key_number.is_multiple_of(first.unsigned_abs() as usize) {
        let started = platform.clock.now();
        let left = || Duration::from_micros(setting().max(1) as u64).checked_sub(platform.clock.now() - started);
        while let Some(left) = left().filter(|left| !left.is_zero() && !is_cancelled.load(Relaxed)) {
            platform.threads.sleep(left.min(LONGEST_SLEEP));
        }
    }
}

/// A load that is under way, at start or for a full sync.
pub struct Loading {
    pub started_ms: i64,
    pub progress: Arc<LoadProgress>,
    reports: i64,
}

impl Loading {
    fn report_progress(&mut self, now_ms: i64) {
        if now_ms - self.started_ms >= (self.reports + 1) * REPORT_INTERVAL_MS {
            self.reports += 1;
            let [loaded, total] =
                [&self.progress.loaded_bytes, &self.progress.total_bytes].map(|bytes| bytes.load(Relaxed));
            let of_total = if total == 0 { String::new() } else { format!(" of {total}") };
            tracing::info!("Still loading: {loaded}{of_total} bytes so far");
        }
    }
}

pub struct Persistence {
    pub saver: Saver,
    pub aof: Aof,
    pub loading: Option<Loading>,
    /// Until the node has started.
    pub boot: Option<Boot>,
    /// The data was dropped for a full sync that has not ended. The files still have it, and must
    /// not be overwritten.
    pub is_emptied_for_sync: bool,
    /// The keys that the last load kept, and those that it found expired.
    pub last_load: (usize, u64),
    is_tidying: bool,
}

impl Persistence {
    pub fn new(background: Background, clock: &Clock) -> Self {
        let saver = Saver::new(background.clone(), clock);
        Self {
            saver,
            aof: Aof::new(background),
            loading: None,
            boot: None,
            is_emptied_for_sync: false,
            last_load: (0, 0),
            is_tidying: false,
        }
    }

    /// With `is_beside`, the old data is still served meanwhile.
    pub fn begin_load(&mut self, engine: &mut Engine, progress: Arc<LoadProgress>, is_beside: bool) {
        self.saver.cancel(engine);
        self.aof.close(engine);
        self.loading = Some(Loading { started_ms: engine.clock.now_ms(), progress, reports: 0 });
        (engine.conditions.is_loading, engine.conditions.is_loading_beside) = (!is_beside, is_beside);
    }

    /// Ends a load, and puts its data, if it gave any, in the place of the old.
    pub fn end_load(&mut self, engine: &mut Engine, loaded: Option<Loaded>) {
        self.loading = None;
        (engine.conditions.is_loading, engine.conditions.is_loading_beside) = (false, false);
        loaded.into_iter().for_each(|loaded| self.install(engine, loaded));
    }

    pub fn install(&mut self, engine: &mut Engine, loaded: Loaded) {
        self.is_emptied_for_sync = false;
        self.last_load = (loaded.keyspace.key_count(), loaded.expired_keys);
        engine.data.replace(loaded.keyspace);
        engine.scripts.libraries = Libraries::from_sources(&loaded.libraries).expect("the loader has checked them");
        engine.finish_changes();
    }

    pub fn is_starting(&self) -> bool {
        self.boot.is_some()
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        self.is_tidying
            || self.aof.has_work(engine)
            || self.boot.as_ref().is_some_and(Boot::has_work)
            || self.saver.job().is_some_and(SnapshotJob::has_work)
    }

    /// Whether the data in memory may replace the files.
    pub fn may_save(&self) -> bool {
        self.loading.is_none() && !self.is_emptied_for_sync
    }

    /// The work of every turn.
    pub fn poll(&mut self, engine: &mut Engine, replication: &mut Replication) {
        self.is_emptied_for_sync &= engine.conditions.is_replica();
        if let Some(flushers) = engine.data.flushers.take() {
            self.saver.after_flush(engine, flushers);
        }
        self.saver.poll(engine);
        if self.saver.owes_flushers() {
            if self.may_save() && self.saver.is_scheduled {
                let point = replication.point(engine);
                _ = self.saver.start(engine, point, None);
            }
            self.saver.release_flushers(engine);
        }
        self.is_tidying = engine.data.tidy_snapshots();
        let may_save = self.may_save();
        self.aof.rewriter.is_postponed = self.saver.job().is_some();
        self.aof.poll(engine, replication, may_save);
        self.aof.hold_writes(engine);
        engine.conditions.disk_error =
            self.aof.write_refusal(&engine.config).or_else(|| self.saver.write_refusal(engine));
    }

    pub fn run_cron(&mut self, engine: &mut Engine, replication: &mut Replication) {
        self.loading.iter_mut().for_each(|loading| loading.report_progress(engine.clock.now_ms()));
        self.aof.note_position(engine, replication);
        if self.may_save() && self.saver.is_due(engine) {
            let point = replication.point(engine);
            // A failure is logged, and tried again later.
            _ = self.saver.start(engine, point, None);
        }
    }
}
