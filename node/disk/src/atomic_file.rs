//! A file that replaces another all at once and durably, or not at all.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keyfleet_platform::{File, FileReader, Files, Open, Platform};

/// Syncing as the file grows keeps dirty pages, which count against a container's memory, few.
const SYNC_BYTES: usize = 8 << 20;
const DEFAULT_MODE: u32 = 0o666;

pub struct AtomicFile {
    files: Files,
    file: Arc<dyn File>,
    /// Until it has been renamed. It is removed when this is dropped.
    temporary: Option<PathBuf>,
    target: PathBuf,
    unsynced_bytes: usize,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// How the names of a target's temporary files start.
fn temporary_prefix(target: &Path) -> String {
    format!("temp-keyfleet-{}-", target.file_name().unwrap_or_default().display())
}

impl AtomicFile {
    pub fn create(Platform { files, process, .. }: &Platform, target: &Path) -> io::Result<Self> {
        // An existing file's mode is kept, since it may hold passwords.
        let mode = files.metadata(target).map_or(DEFAULT_MODE, |old| old.mode);
        let name = format!("{}{:016x}", temporary_prefix(target), process.random_u64());
        let temporary = folder_of(target).join(name);
        let file = files.open(&temporary, Open::CreateNew { mode })?;
        Ok(Self {
            files: files.clone(),
            file,
            temporary: Some(temporary),
            target: target.to_owned(),
            unsynced_bytes: 0,
        })
    }

    pub fn replace(platform: &Platform, target: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file = Self::create(platform, target)?;
        file.write_all(contents)?;
        file.commit()
    }

    /// Removes what a killed process left of its attempts to replace `target`.
    pub fn remove_leftovers(files: &Files, target: &Path) {
        let prefix = temporary_prefix(target);
        let folder = folder_of(target);
        for name in files.list(folder).unwrap_or_default() {
            if name.as_encoded_bytes().starts_with(prefix.as_bytes()) {
                _ = files.remove(&folder.join(name));
            }
        }
    }

    /// For reading what has been written.
    pub fn reader(&self) -> FileReader {
        FileReader::new(self.file.clone())
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.file.sync()?;
        self.files.rename(self.temporary.as_ref().expect("it is committed once"), &self.target)?;
        self.temporary = None;
        self.files.sync_folder(folder_of(&self.target))
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            _ = self.files.remove(temporary);
        }
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_BYTES {
            self.file.sync()?;
            self.unsynced_bytes = 0;
        }
        self.file.append(bytes).inspect(|count| self.unsynced_bytes += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
