//! The file system, with the guarantees of POSIX and no more:
//!
//! - What is written survives the end of the process at once, but a power cut only after [`File::sync`].
//! - A name that is made, renamed or removed survives a power cut only after [`FileSystem::sync_folder`].
//! - A sync that fails may have lost what it was to make durable, and a later one does not say so.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// How to open a file. Files are only ever written at their end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    /// An existing file.
    Append,
    /// A new file, or an existing one that is emptied.
    Create,
    /// A file that does not exist yet, with these permission bits. It can be read too.
    CreateNew {
        mode: u32,
    },
    /// A file without a name, in the folder at the path. It can be read too, and is gone once it is closed.
    Unnamed,
}

#[derive(Clone, Copy, Debug)]
pub struct Metadata {
    pub len: u64,
    pub is_file: bool,
    /// The permission bits.
    pub mode: u32,
}

pub trait FileSystem: Send + Sync {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn File>>;

    fn metadata(&self, path: &Path) -> io::Result<Metadata>;

    /// The names in a folder.
    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>>;

    /// Makes a folder and those above it, where they are missing.
    fn create_folder(&self, folder: &Path) -> io::Result<()>;

    /// Replaces `to` in one step, if it exists.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    fn sync_folder(&self, folder: &Path) -> io::Result<()>;

    /// Makes relative paths start at `folder`, and returns its absolute path.
    fn enter(&self, folder: &Path) -> io::Result<PathBuf>;
}

pub trait File: Send + Sync {
    /// Returns 0 at the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Returns how many of the bytes it took.
    fn append(&self, bytes: &[u8]) -> io::Result<usize>;

    fn size(&self) -> io::Result<u64>;

    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes the bytes and the length durable.
    fn sync(&self) -> io::Result<()>;

    /// Takes an advisory lock until the file is closed. Returns false if another process has it.
    fn try_lock(&self) -> io::Result<bool>;
}

#[derive(Clone)]
pub struct Files(Arc<dyn FileSystem>);

impl Deref for Files {
    type Target = dyn FileSystem;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl Files {
    pub fn new(file_system: Arc<dyn FileSystem>) -> Self {
        Self(file_system)
    }

    pub fn reader(&self, path: &Path) -> io::Result<FileReader> {
        self.open(path, Open::Read).map(FileReader::new)
    }

    /// A whole file, or `None` if there is no such file.
    pub fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        let mut reader = match self.reader(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }
}

/// Reads a file from its start.
pub struct FileReader {
    file: Arc<dyn File>,
    offset: u64,
}

impl FileReader {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, offset: 0 }
    }

    pub fn file(&self) -> &dyn File {
        &*self.file
    }
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Seek for FileReader {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let offset = match target {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(step) => self.offset.checked_add_signed(step),
            SeekFrom::End(step) => self.file.size()?.checked_add_signed(step),
        };
        self.offset = offset.ok_or(ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}

impl io::Write for &dyn File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
