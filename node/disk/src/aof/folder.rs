//! The slow steps on the AOF's files: syncing one, starting the next, and replacing the old ones.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use keyfleet_platform::{File, Open, Platform};

use super::manifest::{Manifest, Part, Place};
use super::status::{Board, Progress, SyncError};
use crate::AtomicFile;

/// A file of commands that is open for appending.
pub struct Increment {
    pub file: Arc<dyn File>,
    part: Part,
    /// The number of files that this process opened before it.
    generation: u64,
}

/// Both of the AOF's threads use it, one step at a time. If two synced a file at once, the system would
/// tell only one of them that it had failed.
pub struct Folder {
    platform: Platform,
    place: Place,
    board: Board,
    state: Mutex<State>,
}

struct State {
    /// As it is on disk.
    manifest: Manifest,
    opened_files: u64,
    /// The end of the last fsync that worked, whatever became of earlier ones.
    synced: Progress,
}

impl Folder {
    pub fn new(platform: Platform, place: Place, manifest: Manifest, board: Board) -> Self {
        let state = State { manifest, opened_files: 0, synced: board.lock().synced };
        Self { platform, place, board, state: Mutex::new(state) }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.platform.threads.lock(&self.state)
    }

    /// Makes durable all up to `end`, which has been written to `increment` or to a file synced before it.
    pub fn sync(&self, increment: &Increment, end: Progress) {
        let mut state = self.lock();
        if state.synced.bytes >= end.bytes {
            return;
        }
        let outcome = increment.file.sync();
        if outcome.is_err() {
            // The next process would read the dropped pages from the cache, and go on as if they were on the disk.
            _ = self.platform.files.open(&self.place.sync_failure_path(&increment.part), Open::Create);
        }
        let mut status = self.board.lock();
        match outcome {
            Ok(()) => state.synced = end,
            Err(error) => {
                tracing::warn!("Cannot fsync {}, so it must be rewritten: {error}", increment.part.name);
                let generation = increment.generation.max(status.sync_error.as_ref().map_or(0, |old| old.generation));
                status.sync_error = Some(SyncError { generation, cause: error.to_string() });
            }
        }
        if status.sync_error.is_none() {
            status.synced = state.synced;
        }
        self.board.announce();
    }

    /// Opens the manifest's last file, to go on from where a load ended.
    pub fn reopen(&self) -> io::Result<Arc<Increment>> {
        let last = self.lock().manifest.increments.last().cloned();
        let increment = match last {
            Some(part) => {
                let file = self.platform.files.open(&self.place.path(&part), Open::Append)?;
                self.lock().adopt(file, part)
            }
            None => self.rotate()?,
        };
        let manifest = self.lock().manifest.clone();
        let has_failed = |part: &&Part| self.platform.files.metadata(&self.place.sync_failure_path(part)).is_ok();
        if let Some(part) = manifest.increments.iter().find(has_failed) {
            let cause = format!("an fsync of {} failed before the restart", part.name);
            tracing::warn!("The AOF must be rewritten, since {cause}");
            self.board.lock().sync_error = Some(SyncError { generation: increment.generation, cause });
        }
        self.measure(&manifest);
        Ok(increment)
    }

    /// Starts the next file.
    pub fn rotate(&self) -> io::Result<Arc<Increment>> {
        let mut state = self.lock();
        let known = state.manifest.increments.iter().chain(&state.manifest.history);
        let part = self.place.increment(known.map(|part| part.sequence).max().unwrap_or(0) + 1);
        self.platform.files.create_folder(&self.place.dir)?;
        let file = self.platform.files.open(&self.place.path(&part), Open::Create)?;
        // Before the first snapshot, the new file would be a gapped continuation of stale ones.
        if self.board.lock().is_complete {
            let mut manifest = state.manifest.clone();
            manifest.increments.push(part.clone());
            AtomicFile::replace(&self.platform, &self.place.manifest_path(), manifest.text().as_bytes())?;
            state.manifest = manifest;
        }
        Ok(state.adopt(file, part))
    }

    /// Makes `base` and the file that was started with it the whole AOF, and deletes the other files.
    pub fn commit(&self, base: &Part, increment: &Increment) -> io::Result<()> {
        let manifest =
            Manifest { base: Some(base.clone()), increments: vec![increment.part.clone()], history: Vec::new() };
        AtomicFile::replace(&self.platform, &self.place.manifest_path(), manifest.text().as_bytes())?;
        // The folder itself may be new.
        self.platform.files.sync_folder(&self.place.dir.join(".."))?;
        let old = std::mem::replace(&mut self.lock().manifest, manifest.clone());
        let is_stale = |old: &&Part| manifest.parts().all(|kept| kept.name != old.name);
        for stale in old.parts().chain(&old.history).filter(is_stale) {
            _ = self.platform.files.remove(&self.place.path(stale));
            _ = self.platform.files.remove(&self.place.sync_failure_path(stale));
        }
        self.measure(&manifest);

        let state = self.lock();
        let mut status = self.board.lock();
        status.sync_error.take_if(|error| error.generation < increment.generation);
        if status.sync_error.is_none() {
            status.synced = state.synced;
        }
        status.is_complete = true;
        status.commit_count += 1;
        self.board.announce();
        Ok(())
    }

    fn measure(&self, manifest: &Manifest) {
        let sizes = manifest
            .parts()
            .filter_map(|part| self.platform.files.metadata(&self.place.path(part)).ok())
            .map(|file| file.len);
        let total = sizes.sum();
        let mut status = self.board.lock();
        status.total_bytes = total;
        status.base_bytes = total;
    }
}

impl State {
    fn adopt(&mut self, file: Arc<dyn File>, part: Part) -> Arc<Increment> {
        self.opened_files += 1;
        Arc::new(Increment { file, part, generation: self.opened_files - 1 })
    }
}
