//! A file that replaces another all at once and durably, or not at all.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Syncing as the file grows keeps dirty pages, which count against a container's memory, few.
const SYNC_BYTES: usize = 8 << 20;
const PREFIX: &str = "temp-keyfleet-";

pub struct AtomicFile {
    /// Removed when it is dropped.
    temporary: NamedTempFile,
    target: PathBuf,
    unsynced_bytes: usize,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl AtomicFile {
    pub fn create(target: &Path) -> io::Result<Self> {
        // An existing file's mode is kept, since it may hold passwords.
        let mode = std::fs::metadata(target).map_or(0o666, |old| old.permissions().mode());
        let mut builder = tempfile::Builder::new();
        let prefix = format!("{PREFIX}{}-", target.file_name().unwrap_or_default().display());
        let temporary =
            builder.prefix(&prefix).permissions(PermissionsExt::from_mode(mode)).tempfile_in(folder_of(target))?;
        Ok(Self { temporary, target: target.to_owned(), unsynced_bytes: 0 })
    }

    pub fn replace(target: &Path, contents: &[u8]) -> io::Result<()> {
        let mut file = Self::create(target)?;
        file.write_all(contents)?;
        file.commit()
    }

    /// Removes what a killed process left of its attempts to replace `target`.
    pub fn remove_leftovers(target: &Path) {
        let prefix = format!("{PREFIX}{}-", target.file_name().unwrap_or_default().display());
        for entry in std::fs::read_dir(folder_of(target)).into_iter().flatten().flatten() {
            if entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()) {
                _ = std::fs::remove_file(entry.path());
            }
        }
    }

    /// For reading what has been written.
    pub fn reopen(&self) -> io::Result<File> {
        self.temporary.reopen()
    }

    pub fn commit(self) -> io::Result<()> {
        self.temporary.as_file().sync_all()?;
        self.temporary.persist(&self.target)?;
        File::open(folder_of(&self.target))?.sync_all()
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_BYTES {
            self.temporary.as_file().sync_data()?;
            self.unsynced_bytes = 0;
        }
        self.temporary.as_file().write(bytes).inspect(|count| self.unsynced_bytes += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
