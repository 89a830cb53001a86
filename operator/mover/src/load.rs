//! An RDB file's way into the target, one key at a time.

use std::io::{self, BufRead};
use std::sync::{Mutex, MutexGuard};

use keyfleet_planner::model::{SLOT_COUNT, Slots};
use keyfleet_rdb::{Cause, LoadedEntry, ReadError, Reader, Record, Version, WriteOptions, dump};
use keyfleet_store::types::Limits;

use crate::error::{Error, Result};
use crate::report::Progress;
use crate::target::{Target, slot_of};

const PAYLOAD: WriteOptions = WriteOptions { version: Version::V12, compression: false, checksum: true };

/// Whether each slot is one of some.
pub struct SlotMask(Vec<bool>);

impl SlotMask {
    pub fn of(slots: &Slots) -> Self {
        let mut mask = vec![false; SLOT_COUNT as usize];
        slots.bounds().for_each(|(first, last)| mask[first as usize..=last as usize].fill(true));
        Self(mask)
    }

    pub fn has(&self, slot: u32) -> bool {
        self.0[slot as usize]
    }
}

pub fn lock(target: &Mutex<Target>) -> Result<MutexGuard<'_, Target>> {
    target.lock().map_err(|_| Error::Defect)
}

pub struct Loader<'a> {
    /// What the data is called in an error.
    pub name: &'a str,
    pub target: &'a Mutex<Target>,
    pub progress: &'a Progress,
}

impl Loader<'_> {
    /// Reads exactly the file's bytes. `is_wanted` gets each entry with its slot.
    pub fn load(
        &self,
        input: impl BufRead,
        mut is_wanted: impl FnMut(&LoadedEntry, u32) -> Result<bool>,
        broken: impl Fn(io::Error) -> Error,
    ) -> Result<()> {
        let unreadable = |error: ReadError| match error.cause {
            Cause::Io(cause) => broken(cause),
            Cause::Version(_) | Cause::ModuleType(_) | Cause::Unsupported(_) => {
                Error::BadInput(format!("{} cannot be loaded: {error}", self.name))
            }
            _ => Error::Damaged { file: self.name.to_owned(), cause: error.to_string() },
        };
        let mut reader = Reader::new(input, Limits::default(), keyfleet_modules::value_types()).map_err(unreadable)?;
        let mut database = 0;
        while let Some(record) = reader.next_record().map_err(unreadable)? {
            self.progress.check_running()?;
            match record {
                Record::SelectDb(number) => database = number,
                Record::Function(code) => {
                    lock(self.target)?.broadcast(&[&b"FUNCTION"[..], b"LOAD", b"REPLACE", &code])?
                }
                Record::Entry(entry) => {
                    let slot = slot_of(&entry.key);
                    if is_wanted(&entry, slot)? {
                        self.restore(database, slot, entry)?;
                    }
                }
                Record::Skipped(what) => tracing::warn!("{}: passed over {what}", self.name),
                Record::Aux { .. } | Record::SizeHint { .. } => {}
            }
        }
        lock(self.target)?.flush()
    }

    fn restore(
        &self,
        database: u64,
        slot: u32,
        LoadedEntry { key, value, expires_at_ms, .. }: LoadedEntry,
    ) -> Result<()> {
        let payload = dump(value.as_value(), PAYLOAD);
        drop(value);
        // To RESTORE, a time of 0 means none.
        let time = expires_at_ms.map_or(0, |at_ms| at_ms.max(1)).to_string();
        let mut target = lock(self.target)?;
        if database != 0 && target.is_cluster {
            return Err(Error::SecondDatabase(self.name.to_owned(), database));
        }
        self.progress.update(|report| report.keys += 1);
        target.send(database, slot, &[&b"RESTORE"[..], &key, time.as_bytes(), &payload, b"REPLACE", b"ABSTTL"])
    }
}
