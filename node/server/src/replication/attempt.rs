//! One try at joining a primary's stream, on a thread of its own: DNS, connecting, the handshake,
//! and receiving and loading a snapshot. The executor gets a link that is ready to be followed.

use std::io::{self, BufReader};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, anyhow};
use keyfleet_config::{Config, DisklessLoad, Endpoint};
use keyfleet_disk::{AtomicFile, LoadProgress, Loaded, Loader};
use keyfleet_platform::Background;
use keyfleet_platform::{Platform, Threads};
use keyfleet_replication::{Agreement, Handshake};

use super::wire::{Sender, Wire};
use crate::dialer::Dialer;
use crate::stream::Stream;

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const COPY_BUFFER_BYTES: usize = 256 * 1024;

pub enum News {
    /// The primary has agreed to a full sync, of the history with this id.
    Receiving(String),
    /// The thread waits until the sender is dropped, so that the old data can be freed first.
    Loading {
        progress: Arc<LoadProgress>,
        is_beside: bool,
        go_on: mpsc::Sender<()>,
    },
    Ended(anyhow::Result<Box<Joined>>),
}

pub struct Joined {
    pub stream: Stream,
    pub received: Vec<u8>,
    pub agreement: Agreement,
    /// For a full sync: the data, and whether it is in the RDB file too.
    pub data: Option<(Loaded, bool)>,
}

/// Dropping it cancels the thread.
pub struct Attempt {
    news: mpsc::Receiver<News>,
    pub progress: Arc<LoadProgress>,
    /// `repl-timeout`, which may change meanwhile.
    pub timeout_seconds: Arc<AtomicU64>,
}

struct Plan {
    primary: Endpoint,
    platform: Platform,
    dialer: Dialer,
    timeout_seconds: Arc<AtomicU64>,
    handshake: Handshake,
    loader: Loader,
    /// Where the snapshot is stored before it is loaded. Without it, it is loaded from the socket.
    file: Option<PathBuf>,
    is_beside: bool,
}

impl Attempt {
    pub fn start(
        config: &Config,
        has_keys: bool,
        loader: Loader,
        primary: Endpoint,
        dialer: Dialer,
        handshake: Handshake,
        background: Background,
    ) -> io::Result<Self> {
        let uses_disk = match config.repl_diskless_load {
            DisklessLoad::Disabled => true,
            DisklessLoad::OnEmptyDb => has_keys,
            DisklessLoad::SwapDb | DisklessLoad::FlushBeforeLoad => false,
        };
        let timeout_seconds = Arc::new(AtomicU64::new(config.repl_timeout));
        let plan = Plan {
            primary,
            platform: background.platform.clone(),
            dialer,
            timeout_seconds: timeout_seconds.clone(),
            handshake,
            loader,
            file: uses_disk.then(|| config.dir.join(&config.dbfilename)),
            is_beside: config.repl_diskless_load == DisklessLoad::SwapDb,
        };
        let progress = plan.loader.progress.clone();
        let (sender, news) = mpsc::channel();
        background.spawn("replica-link", move |background| {
            let tell = |news| {
                _ = sender.send(news);
                background.wake();
            };
            tell(News::Ended(join(plan, &tell).map(Box::new)));
        })?;
        Ok(Self { news, progress, timeout_seconds })
    }

    pub fn poll(&self) -> Option<News> {
        self.news.try_recv().ok()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
    }
}

fn join(mut plan: Plan, tell: &impl Fn(News)) -> anyhow::Result<Joined> {
    let mut wire = Wire::connect(
        &plan.platform,
        &plan.primary,
        &plan.dialer,
        plan.timeout_seconds.clone(),
        plan.loader.progress.clone(),
    )?;
    let agreement = loop {
        wire.sender().send(&plan.handshake.poll_output())?;
        if let Some(agreement) = plan.handshake.handle_line(&wire.line()?).map_err(|cause| anyhow!(cause))? {
            break agreement;
        }
    };
    let data = match &agreement {
        Agreement::Continue { .. } => None,
        Agreement::FullSync { id, offset } => {
            tracing::info!("Full resync from primary: {id}:{offset}");
            tell(News::Receiving(id.clone()));
            Some(keeping_alive(&plan.platform.threads.clone(), wire.sender(), || receive(plan, &mut wire, tell))??)
        }
    };
    let (stream, received) = wire.into_parts();
    Ok(Joined { stream, received, agreement, data })
}

/// Also says whether the data is in the RDB file now.
fn receive(plan: Plan, wire: &mut Wire, tell: &impl Fn(News)) -> anyhow::Result<(Loaded, bool)> {
    let Plan { platform, loader, file, is_beside, .. } = plan;
    let progress = loader.progress.clone();
    let mut payload = wire.snapshot()?;
    progress.total_bytes.store(payload.known_len().unwrap_or(0), Relaxed);
    let announce_load = || {
        let (go_on, wait) = mpsc::channel();
        tell(News::Loading { progress: progress.clone(), is_beside, go_on });
        platform.threads.receive(&wait);
        tracing::info!("PRIMARY <-> REPLICA sync: Loading DB in memory");
    };
    let Some(path) = file else {
        announce_load();
        let loaded =
            loader.load(&mut payload).context("Failed trying to load the PRIMARY synchronization DB from socket")?;
        io::copy(&mut payload, &mut io::sink())?;
        return Ok((loaded, false));
    };
    // The old file is replaced only by one that has loaded, so a broken sync loses nothing on disk.
    let mut file = AtomicFile::create(&platform, &path).context("cannot store the snapshot")?;
    let size = io::copy(&mut BufReader::with_capacity(COPY_BUFFER_BYTES, payload), &mut file)
        .context("cannot receive the snapshot")?;
    progress.total_bytes.store(size, Relaxed);
    announce_load();
    let loaded =
        loader.load(file.reader()).context("Failed trying to load the PRIMARY synchronization DB from disk")?;
    // The old data has left memory by now, so the new is kept even if its file cannot be.
    let stored =
        file.commit().inspect_err(|error| tracing::warn!("Cannot keep the snapshot as {}: {error}", path.display()));
    Ok((loaded, stored.is_ok()))
}

/// Sends empty lines during `work`, since a primary drops a replica that is silent for too long.
fn keeping_alive<T>(threads: &Threads, sender: Sender, work: impl FnOnce() -> T) -> io::Result<T> {
    let (working, done) = mpsc::channel::<()>();
    let own_threads = threads.clone();
    let thread = threads.spawn("replica-alive", move || {
        while own_threads.receive_within(&done, KEEPALIVE_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout)
            && sender.send(b"\n").is_ok()
        {}
    })?;
    let result = work();
    drop(working);
    thread.join();
    Ok(result)
}
