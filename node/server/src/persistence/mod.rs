//! The data on disk: loading it at start, and saving it by rule or by command.

mod atomic_file;
mod commands;
mod load;
mod saver;
mod snapshot;

use std::fs::File;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use anyhow::Context;
pub use atomic_file::AtomicFile;
pub use commands::commands;
use keyfleet_engine::{Clock, Engine};
pub use load::{LoadProgress, Loaded, Loader, ReplicationPoint};
use saver::Saver;
pub use snapshot::{Encoder, SnapshotJob};

use crate::process::{self, Waker};
use crate::replication::Replication;

/// The entries that an abandoned snapshot's cursor passes in a turn.
const TIDY_ENTRIES: usize = 2048;

/// A load that is under way, at start or for a full sync.
pub struct Loading {
    pub started_ms: i64,
    pub progress: Arc<LoadProgress>,
}

/// What the file that was loaded at start said beside its keys.
pub struct Started {
    pub replication: Option<ReplicationPoint>,
}

pub struct Persistence {
    waker: Waker,
    pub saver: Saver,
    pub loading: Option<Loading>,
    startup_load: Option<mpsc::Receiver<anyhow::Result<Loaded>>>,
    /// The keys that the last load kept, and those that it found expired.
    pub last_load: (usize, u64),
    is_tidying: bool,
}

impl Persistence {
    pub fn new(waker: Waker, clock: &Clock) -> Self {
        let saver = Saver::new(waker.clone(), clock);
        Self { waker, saver, loading: None, startup_load: None, last_load: (0, 0), is_tidying: false }
    }

    /// Starts to load the RDB file in the background. Returns false if there is none.
    pub fn start_loading(&mut self, engine: &mut Engine) -> anyhow::Result<bool> {
        let path = engine.config.dir.join(&engine.config.dbfilename);
        AtomicFile::remove_leftovers(&path);
        let failure = format!("Fatal error loading the DB from {}, which is left as it was", path.display());
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            opened => opened.context(failure.clone())?,
        };
        let loader = Loader::new(engine);
        let size = file.metadata().context(failure.clone())?.len();
        loader.progress.total_bytes.store(size, Relaxed);
        tracing::info!("Loading {size} bytes from {}", path.display());
        self.begin_load(engine, loader.progress.clone(), false);
        let ((sender, receiver), waker) = (mpsc::channel(), self.waker.clone());
        process::spawn("load", move || {
            _ = sender.send(loader.load(file).context(failure));
            waker.wake();
        })?;
        self.startup_load = Some(receiver);
        Ok(true)
    }

    /// With `is_beside`, the old data is still served meanwhile.
    pub fn begin_load(&mut self, engine: &mut Engine, progress: Arc<LoadProgress>, is_beside: bool) {
        self.saver.cancel(engine);
        self.loading = Some(Loading { started_ms: engine.clock.now_ms(), progress });
        (engine.conditions.is_loading, engine.conditions.is_loading_beside) = (!is_beside, is_beside);
    }

    /// Ends a load, and puts its data, if it gave any, in the place of the old.
    pub fn end_load(&mut self, engine: &mut Engine, loaded: Option<Loaded>) {
        self.loading = None;
        (engine.conditions.is_loading, engine.conditions.is_loading_beside) = (false, false);
        if let Some(loaded) = loaded {
            self.last_load = (loaded.keyspace.key_count(), loaded.expired_keys);
            engine.data.replace(loaded.keyspace);
            engine.finish_changes();
        }
    }

    pub fn is_starting(&self) -> bool {
        self.startup_load.is_some()
    }

    pub fn has_work(&self) -> bool {
        self.is_tidying || self.saver.job().is_some_and(SnapshotJob::has_work)
    }

    /// The work of every turn. A file that cannot be loaded at start ends the node.
    pub fn poll(&mut self, engine: &mut Engine) -> anyhow::Result<Option<Started>> {
        if std::mem::take(&mut engine.data.was_flushed) {
            self.saver.cancel(engine);
            self.saver.is_scheduled |= !engine.config.save.is_empty();
        }
        self.saver.poll(engine);
        self.is_tidying = engine.data.keyspace.tidy_snapshots(TIDY_ENTRIES);
        engine.conditions.disk_error = self.saver.write_refusal(engine);

        let Some(loaded) = self.startup_load.as_ref().and_then(|load| load.try_recv().ok()) else {
            return Ok(None);
        };
        let mut loaded = loaded?;
        let seconds =
            self.loading.as_ref().map_or(0, |loading| engine.clock.now_ms() - loading.started_ms) as f64 / 1000.0;
        tracing::info!("DB loaded from disk: {seconds:.3} seconds, {} keys", loaded.keyspace.key_count());
        let replication = loaded.replication.take();
        self.startup_load = None;
        self.end_load(engine, Some(loaded));
        self.saver.mark_saved(engine);
        Ok(Some(Started { replication }))
    }

    pub fn run_cron(&mut self, engine: &mut Engine, replication: &mut Replication) {
        if self.loading.is_none() && self.saver.is_due(engine) {
            let point = replication.point(engine);
            // A failure is logged, and tried again later.
            _ = self.saver.start(engine, point, None);
        }
    }
}
