//! nodes.conf on disk. It is replaced whole and durably, by a thread of its own.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, bail};
use keyfleet_cluster::{Revision, Save};
use keyfleet_disk::AtomicFile;
use keyfleet_platform::{Background, File, Open, Platform};

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long an exit waits for the last write.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

pub struct NodesFile {
    pub path: PathBuf,
    requests: mpsc::Sender<Save>,
    results: mpsc::Receiver<io::Result<Revision>>,
    platform: Platform,
    _lock: Arc<dyn File>,
}

impl NodesFile {
    pub fn open(path: PathBuf, background: &Background) -> anyhow::Result<Self> {
        // The file itself is replaced at each save, so a lock on it would be lost.
        let lock_path = path.with_added_extension("lock");
        let lock = background
            .files
            .open(&lock_path, Open::Create)
            .with_context(|| format!("Can't create {}", lock_path.display()))?;
        match lock.try_lock() {
            Ok(true) => {}
            Ok(false) => {
                bail!("The cluster configuration file {} is already used by a different node", path.display())
            }
            Err(error) => tracing::warn!("Can't lock {}: {error}", lock_path.display()),
        }
        AtomicFile::remove_leftovers(&background.files, &path);
        let (requests, queue) = mpsc::channel::<Save>();
        let (reports, results) = mpsc::channel();
        let target = path.clone();
        background.spawn("nodes-file", move |background| {
            let report = |result| {
                _ = reports.send(result);
                background.wake();
            };
            while let Some(save) = background.threads.receive(&queue) {
                // Packets are waiting for this write, so giving up is no option.
                while let Err(error) = AtomicFile::replace(background, &target, save.contents.as_bytes()) {
                    report(Err(error));
                    background.threads.sleep(RETRY_DELAY);
                }
                report(Ok(save.revision));
            }
        })?;
        Ok(Self { path, requests, results, platform: background.platform.clone(), _lock: lock })
    }

    /// The file's text, unless there is no file or it is empty.
    pub fn read(&self) -> io::Result<Option<String>> {
        let bytes = self.platform.files.read(&self.path)?.unwrap_or_default();
        let text = String::from_utf8(bytes).map_err(io::Error::other)?;
        Ok(Some(text).filter(|text| !text.trim().is_empty()))
    }

    /// Writes at once. Only for the start, when no other write is under way.
    pub fn write_now(&self, contents: &str) -> io::Result<()> {
        AtomicFile::replace(&self.platform, &self.path, contents.as_bytes())
    }

    pub fn start_save(&self, save: Save) {
        _ = self.requests.send(save);
    }

    pub fn poll_result(&self) -> Option<io::Result<Revision>> {
        self.results.try_recv().ok()
    }

    pub fn await_result(&self) -> Option<Revision> {
        self.platform.threads.receive_within(&self.results, EXIT_PATIENCE).ok()?.ok()
    }
}
