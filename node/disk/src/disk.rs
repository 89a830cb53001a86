//! What the files and the data are to each other, as one state machine.
//!
//! ```text
//! Recovering ---> Serving <---------------------.
//!                    | a full sync comes        | it has loaded, or the node leads
//!                    v                          |
//!                 Syncing ----------------------|
//!                  ^   | it fails, and the      |
//!                  |   v old data is gone       |
//!                 Emptied ----------------------'
//! ```
//!
//! Only in `Serving` may the data replace the files.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use keyfleet_engine::client::ClientId;
use keyfleet_engine::{Engine, Error, Outcome, error};
use keyfleet_platform::Background;

use crate::aof::Aof;
use crate::recovery::Recovery;
use crate::saver::Saver;
use crate::{History, LoadProgress, Loaded, SnapshotJob};

const REPORT_INTERVAL_MS: i64 = 2000;
const SAVE_IN_PROGRESS: Error = Error::new("ERR Background save already in progress");

pub(crate) enum State {
    Recovering {
        step: Recovery,
        loading: Loading,
    },
    Serving,
    /// A snapshot from the primary is being loaded.
    Syncing {
        loading: Loading,
        has_old_data: bool,
    },
    /// The data was dropped for a full sync that has failed. The files still have it.
    Emptied,
    /// The process is about to end, and the files are final.
    Closed,
}

/// A load that is under way.
pub(crate) struct Loading {
    pub started_ms: i64,
    pub progress: Arc<LoadProgress>,
    report_count: i64,
}

impl Loading {
    pub fn new(engine: &Engine, progress: Arc<LoadProgress>) -> Self {
        Self { started_ms: engine.clock().now_ms(), progress, report_count: 0 }
    }

    fn report_progress(&mut self, now_ms: i64) {
        if now_ms - self.started_ms < (self.report_count + 1) * REPORT_INTERVAL_MS {
            return;
        }
        self.report_count += 1;
        let loaded = self.progress.loaded_bytes.load(Relaxed);
        match self.progress.total_bytes.load(Relaxed) {
            0 => tracing::info!("Still loading: {loaded} bytes so far"),
            total => tracing::info!("Still loading: {loaded} of {total} bytes so far"),
        }
    }
}

/// What the last load found.
#[derive(Default)]
pub(crate) struct LoadCounts {
    pub kept_keys: usize,
    pub expired_keys: u64,
}

pub struct Disk {
    pub(crate) background: Background,
    pub(crate) state: State,
    pub(crate) saver: Saver,
    pub(crate) aof: Aof,
    pub(crate) last_load: LoadCounts,
    /// Snapshots that were given up have left work to do.
    is_tidying: bool,
}

impl Disk {
    /// For a node with no files to load, such as a sentinel. Others go on with [`Self::start_recovery`].
    pub fn new(background: Background, engine: &Engine) -> Self {
        Self {
            state: State::Serving,
            saver: Saver::new(background.clone(), engine.clock()),
            aof: Aof::new(background.clone()),
            last_load: LoadCounts::default(),
            is_tidying: false,
            background,
        }
    }

    pub fn aof(&self) -> &Aof {
        &self.aof
    }

    pub fn aof_mut(&mut self) -> &mut Aof {
        &mut self.aof
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.state, State::Recovering { .. })
    }

    /// Whether the data in memory may replace the files.
    pub fn may_save(&self) -> bool {
        matches!(self.state, State::Serving)
    }

    /// The save and the rewrite that are running.
    pub fn snapshots(&self) -> impl Iterator<Item = &SnapshotJob> {
        self.saver.job().into_iter().chain(self.aof.rewrite_job())
    }

    pub fn last_saved_ms(&self) -> i64 {
        self.saver.last_saved_ms
    }

    pub fn reset_statistics(&mut self) {
        self.saver.count = 0;
    }

    pub fn has_work(&self, engine: &Engine) -> bool {
        self.is_tidying
            || self.aof.has_work(engine)
            || self.saver.job().is_some_and(SnapshotJob::has_work)
            || matches!(&self.state, State::Recovering { step, .. } if step.has_work(&self.aof))
    }

    /// The work of every turn.
    pub fn poll(&mut self, engine: &mut Engine, history: &dyn History) {
        if matches!(self.state, State::Closed) {
            return;
        }
        // A node that leads has no other data to wait for.
        if matches!(self.state, State::Emptied) && !engine.conditions().is_replica() {
            self.state = State::Serving;
        }
        if let Some(flushers) = engine.take_flushers() {
            self.saver.after_flush(engine, flushers);
        }
        self.saver.poll(engine);
        if self.saver.owes_flushers() {
            if self.may_save() && self.saver.is_scheduled {
                _ = self.saver.start(engine, history, None);
            }
            self.saver.release_flushers(engine);
        }
        self.is_tidying = engine.tidy_snapshots();
        self.aof.yield_to_save(engine.config(), self.saver.job().is_some());
        self.aof.poll(engine, history, self.may_save());
        self.aof.hold_writes(engine);
        engine.conditions_mut().disk_error =
            self.aof.write_refusal(engine.config()).or_else(|| self.saver.write_refusal(engine));
    }

    /// The periodic work.
    pub fn run_cron(&mut self, engine: &mut Engine, history: &dyn History) {
        if let State::Recovering { loading, .. } | State::Syncing { loading, .. } = &mut self.state {
            loading.report_progress(engine.clock().now_ms());
        }
        self.aof.ask_for_position_note();
        if self.may_save() && self.saver.is_due(engine) {
            // A failure is logged, and tried again later.
            _ = self.saver.start(engine, history, None);
        }
    }

    /// SAVE and BGSAVE. `waiter` gets the outcome as its reply.
    pub fn start_save(&mut self, engine: &mut Engine, history: &dyn History, waiter: Option<ClientId>) -> Outcome {
        if self.saver.job().is_some() {
            return Err(SAVE_IN_PROGRESS);
        }
        self.saver.start(engine, history, waiter).map_err(|error| error!("ERR the save cannot start: {error}"))
    }

    /// Has a save start soon, between transactions.
    pub fn schedule_save(&mut self) -> Outcome {
        if self.saver.job().is_some() {
            return Err(SAVE_IN_PROGRESS);
        }
        self.saver.is_scheduled = true;
        Ok(())
    }

    /// Saves while the executor waits, in place of any running save.
    pub fn save_now(&mut self, engine: &mut Engine, history: &dyn History) -> io::Result<()> {
        self.saver.save_now(engine, history)
    }

    /// Ends all work on the files, and leaves the AOF whole up to this moment.
    pub fn close(&mut self, engine: &mut Engine) {
        self.saver.stop(engine);
        self.aof.close(engine);
        self.state = State::Closed;
    }

    /// A full sync begins to load. Unless it `keeps_old_data` meanwhile, the caller drops that.
    pub fn begin_sync(
        &mut self,
        engine: &mut Engine,
        progress: Arc<LoadProgress>,
        keeps_old_data: bool,
        serves_old_data: bool,
    ) {
        self.saver.cancel(engine);
        self.aof.close(engine);
        let has_old_data = keeps_old_data && !matches!(self.state, State::Emptied);
        self.state = State::Syncing { loading: Loading::new(engine, progress), has_old_data };
        engine.conditions_mut().is_loading = !serves_old_data;
        engine.conditions_mut().is_loading_beside = serves_old_data;
    }

    /// The full sync has failed, or is no longer wanted. Nothing happens if none was loading.
    pub fn abandon_sync(&mut self, engine: &mut Engine) {
        if let State::Syncing { has_old_data, .. } = self.state {
            self.stop_loading(engine, if has_old_data { State::Serving } else { State::Emptied });
        }
    }

    /// Puts what has been loaded in the place of the data. `is_saved` says that the RDB file has the same.
    pub fn replace_data(&mut self, engine: &mut Engine, loaded: Loaded, is_saved: bool) {
        self.stop_loading(engine, State::Serving);
        self.install(engine, loaded);
        if is_saved {
            self.saver.mark_saved(engine);
        }
    }

    pub(crate) fn stop_loading(&mut self, engine: &mut Engine, next: State) {
        self.state = next;
        engine.conditions_mut().is_loading = false;
        engine.conditions_mut().is_loading_beside = false;
    }

    pub(crate) fn install(&mut self, engine: &mut Engine, loaded: Loaded) {
        self.last_load = LoadCounts { kept_keys: loaded.keyspace.key_count(), expired_keys: loaded.expired_keys };
        engine.replace_data(loaded.keyspace, &loaded.libraries);
    }
}
