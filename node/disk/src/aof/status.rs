//! What the AOF's threads tell the executor.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use keyfleet_log::Offsets;
use keyfleet_platform::Background;

pub const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// A failed fsync may have lost pages for good, and a later one would not say so. So the error stands
/// until a rewrite has taken the file out of the manifest.
#[derive(Clone)]
pub struct SyncError {
    /// The newest file that has failed, counted in rotations.
    pub generation: u64,
    pub cause: String,
}

/// The steps that are tried again until they work.
#[derive(Clone, Copy)]
pub enum Retried {
    Write,
    Commit,
}

/// A place in what the writer is given.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The same place in the log.
    pub offsets: Offsets,
    /// Since the writer started, notes included.
    pub bytes: u64,
}

#[derive(Clone, Default)]
pub struct Status {
    pub written: Progress,
    /// It stands still while there is a sync error.
    pub synced: Progress,
    /// The files on disk hold all the data, which is not so until the first snapshot is there.
    pub is_complete: bool,
    pub sync_error: Option<SyncError>,
    pub commit_count: u64,
    pub total_bytes: u64,
    /// The total after the last rewrite, or at start.
    pub base_bytes: u64,
    retry_errors: [Option<String>; 2],
    is_abandoned: bool,
}

impl Status {
    pub fn at(progress: Progress, is_complete: bool) -> Self {
        Self { written: progress, synced: progress, is_complete, ..Self::default() }
    }

    /// Why a step is being tried again.
    pub fn retry_error(&self) -> Option<&String> {
        self.retry_errors.iter().flatten().next()
    }

    pub fn failure(&self) -> Option<&String> {
        self.retry_error().or(self.sync_error.as_ref().map(|error| &error.cause))
    }
}

/// The status, shared between the threads.
#[derive(Clone)]
pub struct Board {
    status: Arc<Mutex<Status>>,
    background: Background,
}

impl Board {
    pub fn new(status: Status, background: Background) -> Self {
        Self { status: Arc::new(Mutex::new(status)), background }
    }

    pub fn lock(&self) -> MutexGuard<'_, Status> {
        self.status.lock().expect("a panic ends the process")
    }

    /// Has the executor look at the status.
    pub fn announce(&self) {
        self.background.wake();
    }

    /// From now on, a step that fails is not tried again.
    pub fn abandon(&self) {
        self.lock().is_abandoned = true;
    }

    /// `None` when the node has given up waiting.
    pub fn retry<T>(&self, kind: Retried, mut step: impl FnMut() -> io::Result<T>) -> Option<T> {
        loop {
            let outcome = step();
            let mut status = self.lock();
            let error = outcome.as_ref().err().map(io::Error::to_string);
            if std::mem::replace(&mut status.retry_errors[kind as usize], error.clone()) != error {
                match error {
                    Some(error) => tracing::warn!("Error writing to the AOF file: {error}"),
                    None => tracing::info!("AOF write error looks solved, writes are accepted again"),
                }
                self.announce();
            }
            if outcome.is_ok() || status.is_abandoned {
                return outcome.ok();
            }
            drop(status);
            self.background.threads.sleep(RETRY_INTERVAL);
        }
    }
}
