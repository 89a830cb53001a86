//! The file system as a process sees it. Each call takes time, and has its effect at the end.

use std::cell::RefCell;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use keyfleet_platform::{File, FileSystem, Metadata, Open};

use super::file::Contents;
use super::{Disk, Entry, SharedContents};
use crate::world::{Call, Process, breakpoint, kernel, scheduler};

/// Of a call that the system's cache serves.
const CACHED_LATENCY: Duration = Duration::from_micros(30);
const DEFAULT_MODE: u32 = 0o644;
const EIO: i32 = 5;
const ENOSPC: i32 = 28;

struct OpenFile {
    process: Process,
    number: u64,
    is_writable: bool,
}

impl Process {
    fn with_disk<T>(self, work: impl FnOnce(&mut Disk) -> T) -> T {
        kernel::with(|kernel| {
            let host = kernel.process(self).host;
            work(&mut kernel.host(host).disk)
        })
    }

    fn wait_for_disk(self, call: Call, is_sync: bool) -> io::Result<()> {
        breakpoint::enter(self, call)?;
        let (typical, delay) = self.with_disk(|disk| (disk.sync_latency, disk.faults.delay));
        let typical = if is_sync { typical } else { CACHED_LATENCY };
        scheduler::sleep(kernel::with(|kernel| kernel.latency(typical) + delay.mul_f64(kernel.rng.f64())));
        Ok(())
    }

    /// Waits for the disk, and gives `work` the absolute form of `path`.
    fn at_path<T>(self, path: &Path, work: impl FnOnce(&mut Disk, PathBuf) -> io::Result<T>) -> io::Result<T> {
        self.wait_for_disk(Call::OtherDisk, false)?;
        let path = self.absolute(path);
        self.with_disk(|disk| work(disk, path))
    }

    fn absolute(self, path: &Path) -> PathBuf {
        kernel::with(|kernel| {
            let mut absolute = kernel.process(self).working_folder.clone();
            for component in path.components() {
                match component {
                    Component::CurDir => {}
                    Component::ParentDir => _ = absolute.pop(),
                    other => absolute.push(other),
                }
            }
            absolute
        })
    }
}

impl Disk {
    fn create(&mut self, path: PathBuf, mode: u32) -> io::Result<SharedContents> {
        let contents = Rc::new(RefCell::new(Contents::new(mode)));
        self.change_names(None, Some((path, Entry::File(contents.clone()))))?;
        Ok(contents)
    }

    fn open(&mut self, path: PathBuf, how: Open) -> io::Result<SharedContents> {
        let exists = self.names.contains_key(&path);
        match how {
            Open::Read | Open::Append => self.file(&path),
            Open::Create if exists => self.file(&path).inspect(|contents| contents.borrow_mut().truncate(0)),
            Open::Create => self.create(path, DEFAULT_MODE),
            Open::CreateNew { .. } if exists => Err(ErrorKind::AlreadyExists.into()),
            Open::CreateNew { mode } => self.create(path, mode),
            Open::Unnamed => self.ensure_folder(&path).map(|()| SharedContents::default()),
        }
    }
}

impl FileSystem for Process {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn File>> {
        let number = self.at_path(path, |disk, path| {
            let contents = disk.open(path, how)?;
            disk.opened_count += 1;
            disk.open_files.insert((*self, disk.opened_count), contents);
            Ok(disk.opened_count)
        })?;
        Ok(Arc::new(OpenFile { process: *self, number, is_writable: how != Open::Read }))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.at_path(path, |disk, path| match disk.entry(&path)? {
            Entry::Folder => Ok(Metadata { len: 0, is_file: false, mode: 0o755 }),
            Entry::File(contents) => {
                let contents = contents.borrow();
                Ok(Metadata { len: contents.bytes.len() as u64, is_file: true, mode: contents.mode })
            }
        })
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        self.at_path(folder, |disk, folder| {
            disk.ensure_folder(&folder)?;
            let inside = disk.names.keys().filter(|path| path.parent() == Some(&folder));
            Ok(inside.filter_map(|path| path.file_name()).map(OsString::from).collect())
        })
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.at_path(folder, |disk, folder| {
            let missing: Vec<_> = folder.ancestors().take_while(|path| !disk.names.contains_key(*path)).collect();
            for path in missing.into_iter().rev() {
                disk.change_names(None, Some((path.to_owned(), Entry::Folder)))?;
            }
            disk.ensure_folder(&folder)
        })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let to = self.absolute(to);
        self.at_path(from, |disk, from| {
            let contents = disk.file(&from)?;
            disk.change_names(Some(from), Some((to, Entry::File(contents))))
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.at_path(path, |disk, path| {
            disk.file(&path)?;
            disk.change_names(Some(path), None)
        })
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.wait_for_disk(Call::OtherDisk, true)?;
        let folder = self.absolute(folder);
        self.with_disk(|disk| disk.ensure_folder(&folder).map(|()| disk.sync_folder(&folder)))
    }

    fn enter(&self, folder: &Path) -> io::Result<PathBuf> {
        let folder = self.at_path(folder, |disk, folder| disk.ensure_folder(&folder).map(|()| folder))?;
        kernel::with(|kernel| kernel.process(*self).working_folder = folder.clone());
        Ok(folder)
    }
}

impl OpenFile {
    fn with<T>(&self, work: impl FnOnce(&mut Contents, &mut Disk) -> io::Result<T>) -> io::Result<T> {
        breakpoint::ensure_running(self.process)?;
        self.process.with_disk(|disk| {
            let contents = disk.open_files[&(self.process, self.number)].clone();
            work(&mut contents.borrow_mut(), disk)
        })
    }

    fn ensure_writable(&self) -> io::Result<()> {
        if self.is_writable { Ok(()) } else { Err(ErrorKind::PermissionDenied.into()) }
    }
}

impl File for OpenFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.process.wait_for_disk(Call::OtherDisk, false)?;
        self.with(|contents, _| io::Read::read(&mut contents.bytes.get(offset as usize..).unwrap_or_default(), buffer))
    }

    fn append(&self, bytes: &[u8]) -> io::Result<usize> {
        self.ensure_writable()?;
        self.process.wait_for_disk(Call::Append, false)?;
        kernel::with(|kernel| kernel.record(bytes));
        self.with(|contents, disk| {
            let count = bytes.len().min(disk.faults.free_bytes.unwrap_or(usize::MAX));
            if count == 0 && !bytes.is_empty() {
                return Err(io::Error::from_raw_os_error(ENOSPC));
            }
            disk.faults.free_bytes = disk.faults.free_bytes.map(|free| free - count);
            contents.bytes.extend_from_slice(&bytes[..count]);
            Ok(count)
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.with(|contents, _| Ok(contents.bytes.len() as u64))
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.ensure_writable()?;
        self.process.wait_for_disk(Call::OtherDisk, false)?;
        self.with(|contents, _| {
            contents.truncate(len as usize);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let len = self.size()? as usize;
        self.process.wait_for_disk(Call::SyncFile, true)?;
        let now = scheduler::now();
        self.with(|contents, disk| {
            let has_failed = disk.faults.syncs_until_failure == Some(0);
            disk.faults.syncs_until_failure = disk.faults.syncs_until_failure.and_then(|count| count.checked_sub(1));
            contents.finish_sync(len, has_failed);
            if has_failed {
                disk.last_failed_sync = Some(now);
                return Err(io::Error::from_raw_os_error(EIO));
            }
            Ok(())
        })
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.with(|contents, _| Ok(*contents.locked_by.get_or_insert(self.process) == self.process))
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.process.with_disk(|disk| disk.close(self.process, self.number));
    }
}
