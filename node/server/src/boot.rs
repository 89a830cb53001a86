//! Getting the data back at start. With `appendonly` the AOF wins; without one, the RDB file is
//! loaded and the AOF made from it before any write is taken. A file that cannot be loaded ends the node.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, bail};
use keyfleet_engine::Engine;

use crate::aof::{Replay, Step};
use crate::node::Node;
use crate::persistence::{AtomicFile, Loaded, Loader};
use crate::process;

/// How long a node without data keeps its first clients waiting for a new AOF, before it says LOADING.
const EMPTY_START_PATIENCE: Duration = Duration::from_secs(5);

pub enum Boot {
    Rdb(mpsc::Receiver<anyhow::Result<Loaded>>),
    Aof(Box<Replay>),
    FirstRewrite,
}

impl Boot {
    pub fn has_work(&self) -> bool {
        matches!(self, Self::Aof(replay) if replay.has_work())
    }
}

pub fn start(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    let path = engine.config.dir.join(&engine.config.dbfilename);
    let background = node.net.background.clone();
    AtomicFile::remove_leftovers(&background.files, &path);
    if engine.config.appendonly && start_replay(node, engine)? {
        return Ok(());
    }
    let failure = format!("Fatal error loading the DB from {}, which is left as it was", path.display());
    let file = match background.files.reader(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return start_empty(node, engine),
        opened => opened.context(failure.clone())?,
    };
    let loader = Loader::new(engine, &background);
    let size = file.file().size().context(failure.clone())?;
    loader.progress.total_bytes.store(size, Relaxed);
    tracing::info!("Loading {size} bytes from {}", path.display());
    node.persistence.begin_load(engine, loader.progress.clone(), false);
    let (sender, receiver) = mpsc::channel();
    background.spawn("load", move |_| _ = sender.send(loader.load(file).context(failure)))?;
    node.persistence.boot = Some(Boot::Rdb(receiver));
    Ok(())
}

/// Scripts take a new server to be ready once it listens, since Redis never says LOADING then.
fn start_empty(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    node.replication.resume_history(engine, None, true);
    open_for_writes(node, engine)?;
    let deadline = engine.clock.present() + EMPTY_START_PATIENCE;
    while node.persistence.boot.is_some() && engine.clock.now() < deadline {
        node.net.background.threads.sleep(Duration::from_millis(1));
        engine.clock.synchronise();
        node.persistence.poll(engine, &mut node.replication);
        poll(node, engine)?;
    }
    Ok(())
}

/// Returns false when there is no AOF.
fn start_replay(node: &mut Node, engine: &mut Engine) -> anyhow::Result<bool> {
    let Some(replay) = Replay::start(engine, node.net.background.clone())? else { return Ok(false) };
    node.persistence.begin_load(engine, replay.progress.clone(), false);
    node.persistence.boot = Some(Boot::Aof(Box::new(replay)));
    Ok(true)
}

/// The work of every turn.
pub fn poll(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    match node.persistence.boot.take() {
        None => {}
        Some(Boot::Rdb(receiver)) => match receiver.try_recv() {
            Ok(loaded) => {
                let mut loaded = loaded?;
                node.replication.resume_history(engine, loaded.replication.take(), true);
                node.persistence.install(engine, loaded);
                report_load(node, engine, "disk");
                open_for_writes(node, engine)?;
            }
            Err(_) => node.persistence.boot = Some(Boot::Rdb(receiver)),
        },
        Some(Boot::Aof(replay)) => {
            if let Some(replay) = advance_replay(node, engine, replay)? {
                node.replication.resume_history(engine, replay.point, !replay.is_past_point);
                node.persistence.aof.open(engine, Some(replay.manifest)).context("Can't open the append-only file")?;
                finish(node, engine);
            }
        }
        Some(Boot::FirstRewrite) if node.persistence.aof.is_complete() => finish(node, engine),
        Some(Boot::FirstRewrite) if node.persistence.aof.rewriter.consecutive_failures > 0 => {
            bail!("The AOF cannot be created")
        }
        waiting => node.persistence.boot = waiting,
    }
    Ok(())
}

/// Gives the replay back when it has ended.
fn advance_replay(
    node: &mut Node,
    engine: &mut Engine,
    mut replay: Box<Replay>,
) -> anyhow::Result<Option<Box<Replay>>> {
    match replay.step(engine, node)? {
        Step::More => {}
        Step::Snapshot(loaded) => node.persistence.install(engine, *loaded),
        Step::Done => {
            report_load(node, engine, "append only file");
            return Ok(Some(replay));
        }
    }
    node.persistence.boot = Some(Boot::Aof(replay));
    Ok(None)
}

fn report_load(node: &Node, engine: &Engine, source: &str) {
    let ms = node.persistence.loading.as_ref().map_or(0, |loading| engine.clock.now_ms() - loading.started_ms);
    tracing::info!(
        "DB loaded from {source}: {:.3} seconds, {} keys",
        ms as f64 / 1000.0,
        engine.data.keyspace.key_count()
    );
}

fn open_for_writes(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    if engine.config.appendonly {
        node.persistence.begin_load(engine, Default::default(), false);
        node.persistence.aof.open(engine, None).context("Can't open the append-only file")?;
        node.persistence.aof.poll(engine, &mut node.replication, false);
        node.persistence.boot = Some(Boot::FirstRewrite);
    } else {
        finish(node, engine);
    }
    Ok(())
}

fn finish(node: &mut Node, engine: &mut Engine) {
    node.persistence.end_load(engine, None);
    node.persistence.saver.mark_saved(engine);
    tracing::info!("Ready to accept connections");
    process::tell_supervisor(&engine.config, "READY=1");
}

/// DEBUG LOADAOF: holds up the executor while the AOF takes the place of the data.
pub fn reload_aof(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    node.persistence.aof.flush(engine, &mut node.replication).map_err(anyhow::Error::msg)?;
    anyhow::ensure!(start_replay(node, engine)?, "there is no AOF");
    let was_recording = std::mem::take(&mut engine.data.effects.replicas.is_enabled);
    let was_counting = std::mem::take(&mut engine.data.effects.replicas.is_counting);
    engine.data.flush(None);
    let mut outcome = Ok(None);
    while let Some(Boot::Aof(replay)) = node.persistence.boot.take() {
        if !replay.has_work() {
            node.net.background.threads.sleep(Duration::from_millis(1));
        }
        outcome = advance_replay(node, engine, replay);
    }
    engine.data.effects.replicas.is_enabled = was_recording;
    engine.data.effects.replicas.is_counting = was_counting;
    node.persistence.end_load(engine, None);
    if let Some(replay) = outcome?.filter(|_| engine.config.appendonly) {
        node.persistence.aof.open(engine, Some(replay.manifest))?;
    }
    Ok(())
}
