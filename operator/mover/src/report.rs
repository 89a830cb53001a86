//! What a mover tells, and what its threads share.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::error::Error;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Report {
    pub stage: Stage,
    pub message: String,
    /// The keys that were loaded from snapshots.
    pub keys: u64,
    /// The bytes that a backup has stored.
    pub bytes: u64,
    /// How far an import is behind, while its source answers.
    pub lag_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub enum Stage {
    #[default]
    Copying,
    /// An import has a whole copy, and applies the source's writes.
    Following,
    Done,
    /// The nodes had data of their own, which was left as it is.
    Skipped,
    /// Nodes changed or went away, and the same task can succeed later.
    Interrupted,
    Failed,
}

impl Stage {
    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Copying | Self::Following)
    }
}

#[derive(Default)]
pub(crate) struct Progress {
    report: Mutex<Report>,
    pub is_cutting_over: AtomicBool,
    pub is_stopping: AtomicBool,
}

impl Progress {
    pub fn update(&self, change: impl FnOnce(&mut Report)) {
        change(&mut self.report.lock().unwrap_or_else(|poisoned| poisoned.into_inner()));
    }

    pub fn report(&self) -> Report {
        self.report.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone()
    }

    pub fn check_running(&self) -> Result<(), Error> {
        if self.is_stopping.load(Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }
}
