//! A file system that promises what POSIX does, and no more. Nothing reaches the disk for certain without a sync.

mod calls;
mod file;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use super::{Process, Time};
use file::Contents;

/// What is wrong with a disk. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskFaults {
    /// How many more bytes it takes before it is full.
    pub free_bytes: Option<usize>,
    /// So many syncs of files work, and the next one fails.
    pub syncs_until_failure: Option<u32>,
    /// Each call takes up to this much longer.
    pub delay: Duration,
}

type SharedContents = Rc<RefCell<Contents>>;

#[derive(Clone)]
enum Entry {
    Folder,
    File(SharedContents),
}

/// A change to a folder, which reaches the disk whole or not at all.
struct NameChange {
    folder: PathBuf,
    removed: Option<PathBuf>,
    added: Option<(PathBuf, Entry)>,
}

type Names = BTreeMap<PathBuf, Entry>;

pub struct Disk {
    pub faults: DiskFaults,
    pub last_failed_sync: Option<Time>,
    sync_latency: Duration,
    names: Names,
    /// The names that are on the disk, and the changes that lead from them to `names`.
    synced_names: Names,
    unsynced_changes: Vec<NameChange>,
    /// By process, and by a number that is used once.
    open_files: BTreeMap<(Process, u64), SharedContents>,
    opened_count: u64,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.removed {
            names.remove(path);
        }
        names.extend(self.added.clone());
    }
}

impl Disk {
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        let root = Names::from([("/".into(), Entry::Folder)]);
        Self {
            faults: DiskFaults::default(),
            last_failed_sync: None,
            sync_latency: Duration::from_micros(200 << rng.u8(..6)),
            names: root.clone(),
            synced_names: root,
            unsynced_changes: Vec::new(),
            open_files: BTreeMap::new(),
            opened_count: 0,
        }
    }

    fn entry(&self, path: &Path) -> io::Result<&Entry> {
        self.names.get(path).ok_or(ErrorKind::NotFound.into())
    }

    fn file(&self, path: &Path) -> io::Result<SharedContents> {
        match self.entry(path)? {
            Entry::File(contents) => Ok(contents.clone()),
            Entry::Folder => Err(ErrorKind::IsADirectory.into()),
        }
    }

    fn ensure_folder(&self, path: &Path) -> io::Result<()> {
        match self.entry(path)? {
            Entry::Folder => Ok(()),
            Entry::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    /// A move between folders counts as a change to the one that it leads to.
    fn change_names(&mut self, removed: Option<PathBuf>, added: Option<(PathBuf, Entry)>) -> io::Result<()> {
        let path = added.as_ref().map(|(path, _)| path).or(removed.as_ref());
        let folder = path.and_then(|path| path.parent()).ok_or(ErrorKind::InvalidInput)?.to_owned();
        self.ensure_folder(&folder)?;
        let change = NameChange { folder, removed, added };
        change.apply(&mut self.names);
        self.unsynced_changes.push(change);
        Ok(())
    }

    fn sync_folder(&mut self, folder: &Path) {
        for change in self.unsynced_changes.extract_if(.., |change| change.folder == folder) {
            change.apply(&mut self.synced_names);
        }
    }

    fn close(&mut self, process: Process, number: u64) {
        let Some(contents) = self.open_files.remove(&(process, number)) else { return };
        let is_same = |((owner, _), other): (&(Process, u64), _)| *owner == process && Rc::ptr_eq(other, &contents);
        if !self.open_files.iter().any(is_same) {
            contents.borrow_mut().locked_by.take_if(|owner| *owner == process);
        }
    }

    pub fn close_files_of(&mut self, process: Process) {
        let open: Vec<_> = self.open_files.keys().filter(|(owner, _)| *owner == process).copied().collect();
        for (_, number) in open {
            self.close(process, number);
        }
    }

    /// Each folder keeps any first part of its unsynced changes, and each file any first part of its unsynced bytes.
    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        let mut stopped_folders = Vec::new();
        for change in self.unsynced_changes.drain(..) {
            if stopped_folders.contains(&change.folder) || rng.bool() {
                stopped_folders.push(change.folder);
            } else {
                change.apply(&mut self.synced_names);
            }
        }
        self.names.clear();
        // A folder sorts before what is in it, and takes that along if it is lost.
        for (path, entry) in &self.synced_names {
            if path.parent().is_none_or(|folder| self.names.contains_key(folder)) {
                self.names.insert(path.clone(), entry.clone());
            }
            if let Entry::File(contents) = entry {
                contents.borrow_mut().cut_power(rng);
            }
        }
        self.synced_names = self.names.clone();
    }
}
