//! Getting the data back at start. With `appendonly` the AOF wins. Without one, the RDB file is loaded,
//! and the AOF is made from it before any write is taken.
//!
//! ```text
//! there is an AOF ------> ReplayingAof ------------------------.
//! there is an RDB file -> LoadingRdb --> WritingFirstSnapshot -+-> Serving
//! there is neither ---------------------^  (with appendonly)
//! ```

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use keyfleet_engine::{Engine, Host};
use keyfleet_position::ReplicationPoint;

use crate::aof::{Aof, Replay, Step};
use crate::disk::{Loading, State};
use crate::{AtomicFile, Disk, History, LoadProgress, Loaded, Loader};

/// The node that is recovering. It is the engine's host too, since the AOF's commands run on it.
pub trait Owner: Host {
    fn disk_and_history(&mut self) -> (&mut Disk, &dyn History);

    /// The data stands at `point`. Unless `is_exact`, it also has later writes.
    fn resume_history(&mut self, engine: &mut Engine, point: Option<ReplicationPoint>, is_exact: bool);
}

pub(crate) enum Recovery {
    Empty,
    LoadingRdb(mpsc::Receiver<anyhow::Result<Loaded>>),
    /// It is absent while a slice of its commands runs.
    ReplayingAof(Option<Box<Replay>>),
    WritingFirstSnapshot,
}

impl Recovery {
    pub fn has_work(&self, aof: &Aof) -> bool {
        match self {
            Self::Empty => true,
            Self::LoadingRdb(_) => false,
            Self::ReplayingAof(replay) => replay.as_ref().is_some_and(|replay| replay.has_work()),
            Self::WritingFirstSnapshot => aof.is_complete() || aof.has_failed_to_rewrite(),
        }
    }
}

impl Disk {
    /// Looks for the files. Returns whether there are any. Call [`recover`] in every turn from now on.
    pub fn start_recovery(&mut self, engine: &mut Engine) -> anyhow::Result<bool> {
        let path = engine.config().dir.join(&engine.config().dbfilename);
        AtomicFile::remove_leftovers(&self.background.files, &path);
        if engine.config().appendonly && self.start_replay(engine)? {
            return Ok(true);
        }
        let failure = format!("Fatal error loading the DB from {}, which is left as it was", path.display());
        let file = match self.background.files.reader(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.enter(engine, Recovery::Empty, Arc::default());
                return Ok(false);
            }
            opened => opened.context(failure.clone())?,
        };
        let loader = Loader::new(engine, &self.background);
        let size = file.file().size().context(failure.clone())?;
        loader.progress.total_bytes.store(size, Relaxed);
        tracing::info!("Loading {size} bytes from {}", path.display());
        let (sender, receiver) = mpsc::channel();
        self.enter(engine, Recovery::LoadingRdb(receiver), loader.progress.clone());
        self.background.spawn("load", move |_| _ = sender.send(loader.load(file).context(failure)))?;
        Ok(true)
    }

    /// Returns false when there is no AOF.
    fn start_replay(&mut self, engine: &mut Engine) -> anyhow::Result<bool> {
        let Some(replay) = Replay::start(engine, self.background.clone())? else { return Ok(false) };
        self.saver.cancel(engine);
        self.aof.close(engine);
        let progress = replay.progress.clone();
        self.enter(engine, Recovery::ReplayingAof(Some(Box::new(replay))), progress);
        Ok(true)
    }

    fn enter(&mut self, engine: &mut Engine, step: Recovery, progress: Arc<LoadProgress>) {
        self.state = State::Recovering { step, loading: Loading::new(engine, progress) };
        engine.conditions_mut().is_loading = true;
    }

    fn step(&mut self) -> Option<&mut Recovery> {
        if let State::Recovering { step, .. } = &mut self.state { Some(step) } else { None }
    }

    fn report_load(&self, engine: &Engine, source: &str) {
        let State::Recovering { loading, .. } = &self.state else { return };
        let seconds = (engine.clock().now_ms() - loading.started_ms) as f64 / 1000.0;
        tracing::info!("DB loaded from {source}: {seconds:.3} seconds, {} keys", engine.keyspace().key_count());
    }

    /// For data that did not come from an AOF.
    fn open_for_writes(&mut self, engine: &mut Engine) -> anyhow::Result<()> {
        if !engine.config().appendonly {
            self.finish_recovery(engine);
            return Ok(());
        }
        self.enter(engine, Recovery::WritingFirstSnapshot, Arc::default());
        self.aof.open(engine, None).context("Can't open the append-only file")
    }

    fn finish_recovery(&mut self, engine: &mut Engine) {
        self.stop_loading(engine, State::Serving);
        self.saver.mark_saved(engine);
    }
}

/// Takes the next step. Call it in every turn before [`Disk::poll`], while [`Disk::is_recovering`]. An error ends the node.
pub fn recover(owner: &mut impl Owner, engine: &mut Engine) -> anyhow::Result<()> {
    match disk_of(owner).step() {
        None => {}
        Some(Recovery::Empty) => {
            owner.resume_history(engine, None, true);
            disk_of(owner).open_for_writes(engine)?;
        }
        Some(Recovery::LoadingRdb(receiver)) => {
            let Ok(outcome) = receiver.try_recv() else { return Ok(()) };
            let mut loaded = outcome?;
            let point = loaded.replication.take();
            disk_of(owner).install(engine, loaded);
            owner.resume_history(engine, point, true);
            disk_of(owner).report_load(engine, "disk");
            disk_of(owner).open_for_writes(engine)?;
        }
        Some(Recovery::ReplayingAof(_)) => {
            let Some(replay) = advance_replay(owner, engine)? else { return Ok(()) };
            owner.resume_history(engine, replay.point, !replay.is_past_point);
            let disk = disk_of(owner);
            disk.aof.open(engine, Some(replay.manifest)).context("Can't open the append-only file")?;
            disk.finish_recovery(engine);
        }
        Some(Recovery::WritingFirstSnapshot) => {
            let disk = disk_of(owner);
            if disk.aof.is_complete() {
                disk.finish_recovery(engine);
            } else if disk.aof.has_failed_to_rewrite() {
                bail!("The AOF cannot be created");
            }
        }
    }
    Ok(())
}

/// DEBUG LOADAOF: holds up the executor while the AOF takes the place of the data. Replicas are not told.
pub fn reload_aof(owner: &mut impl Owner, engine: &mut Engine) -> anyhow::Result<()> {
    let (disk, history) = owner.disk_and_history();
    disk.aof.flush(engine, history).map_err(anyhow::Error::msg)?;
    ensure!(disk.start_replay(engine)?, "there is no AOF");
    engine.log_mut().set_leading(false);
    engine.drop_data(());
    let outcome = loop {
        let disk = disk_of(owner);
        if !disk.has_work(engine) {
            disk.background.threads.sleep(Duration::from_millis(1));
        }
        if let Some(outcome) = advance_replay(owner, engine).transpose() {
            break outcome;
        }
    };
    let is_leading = !engine.conditions().is_replica();
    engine.log_mut().set_leading(is_leading);
    let disk = disk_of(owner);
    disk.stop_loading(engine, State::Serving);
    let replay = outcome?;
    if engine.config().appendonly {
        disk.aof.open(engine, Some(replay.manifest))?;
    }
    Ok(())
}

/// Gives the replay back when it has ended.
fn advance_replay(owner: &mut impl Owner, engine: &mut Engine) -> anyhow::Result<Option<Box<Replay>>> {
    let Some(Recovery::ReplayingAof(waiting)) = disk_of(owner).step() else { bail!("the replay was interrupted") };
    let mut replay = waiting.take().expect("a replay does not run inside itself");
    let step = replay.step(engine, owner)?;
    let disk = disk_of(owner);
    match step {
        Step::More => {}
        Step::Snapshot(loaded) => disk.install(engine, *loaded),
        Step::Done => {
            disk.report_load(engine, "append only file");
            return Ok(Some(replay));
        }
    }
    if let Some(step) = disk.step() {
        *step = Recovery::ReplayingAof(Some(replay));
    }
    Ok(None)
}

fn disk_of(owner: &mut impl Owner) -> &mut Disk {
    owner.disk_and_history().0
}
