//! nodes.conf on disk. It is replaced whole and durably, by a thread of its own.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, bail};
use keyfleet_cluster::{Revision, Save};

use crate::persistence::AtomicFile;
use crate::process::{self, Waker};

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long an exit waits for the last write.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

pub struct NodesFile {
    pub path: PathBuf,
    requests: mpsc::Sender<Save>,
    results: mpsc::Receiver<io::Result<Revision>>,
    _lock: File,
}

impl NodesFile {
    pub fn open(path: &Path, waker: Waker) -> anyhow::Result<Self> {
        let path = std::path::absolute(path).context("cluster-config-file")?;
        // The file itself is replaced at each save, so a lock on it would be lost.
        let lock_path = path.with_added_extension("lock");
        let lock = File::create(&lock_path).with_context(|| format!("Can't create {}", lock_path.display()))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("The cluster configuration file {} is already used by a different node", path.display())
            }
            Err(TryLockError::Error(error)) => tracing::warn!("Can't lock {}: {error}", lock_path.display()),
        }
        AtomicFile::remove_leftovers(&path);
        let ((requests, queue), (reports, results)) = (mpsc::channel::<Save>(), mpsc::channel());
        let target = path.clone();
        process::spawn("nodes-file", move || {
            for save in queue {
                // Packets are waiting for this write, so giving up is no option.
                while let Err(error) = AtomicFile::replace(&target, save.contents.as_bytes()) {
                    _ = (reports.send(Err(error)), waker.wake());
                    std::thread::sleep(RETRY_DELAY);
                }
                _ = (reports.send(Ok(save.revision)), waker.wake());
            }
        })?;
        Ok(Self { path, requests, results, _lock: lock })
    }

    /// The file's text, unless there is no file or it is empty.
    pub fn read(&self) -> io::Result<Option<String>> {
        match fs::read_to_string(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => Ok(Some(text?).filter(|text| !text.trim().is_empty())),
        }
    }

    /// Writes at once. Only for the start, when no other write is under way.
    pub fn write_now(&self, contents: &str) -> io::Result<()> {
        AtomicFile::replace(&self.path, contents.as_bytes())
    }

    pub fn start_save(&self, save: Save) {
        _ = self.requests.send(save);
    }

    pub fn poll_result(&self) -> Option<io::Result<Revision>> {
        self.results.try_recv().ok()
    }

    pub fn await_result(&self) -> Option<Revision> {
        self.results.recv_timeout(EXIT_PATIENCE).ok()?.ok()
    }
}
