//! Fills empty nodes from a backup or a plain RDB file.
//!
//! It is done only when every key of the files is in the nodes, has expired, or is known to be a copy of another.

use std::io::{self, BufReader, Read};
use std::sync::Mutex;
use std::time::SystemTime;

use keyfleet_planner::model::Slots;
use keyfleet_rdb::LoadedEntry;
use ring::digest::{Context, SHA256};

use crate::error::{Error, Result};
use crate::link::Dialer;
use crate::load::{Loader, SlotMask, lock};
use crate::manifest::{self, Manifest, Origin, within};
use crate::storage::Storage;
use crate::strays::Strays;
use crate::target::{HOLDS_DATA, Target};
use crate::task::parse_slots;
use crate::{Stage, Task};

const BUFFER_BYTES: usize = 256 << 10;

struct Backup {
    url: String,
    files: Vec<File>,
    /// A plain RDB file has none.
    manifest: Option<Manifest>,
}

struct File {
    path: String,
    slots: Slots,
    sha256: Option<String>,
}

/// What became of the keys that had not expired.
#[derive(Default)]
struct Tally {
    sent: u64,
    strays: Strays,
}

/// After a failure it leaves the nodes empty.
pub fn run(task: &Task, nodes: &Dialer, storage: &Storage) -> Result<(Stage, String)> {
    let mut target = Target::open(task, nodes)?;
    if target.holds_data()? {
        return Ok((Stage::Skipped, HOLDS_DATA.into()));
    }
    let backup = find(storage)?;
    nodes.progress.update(|report| report.message = format!("loading {}", backup.url));
    target.begin()?;
    let target = Mutex::new(target);
    let filled = fill(&backup, storage, &target, nodes);
    if filled.is_err() && Target::open(task, nodes).and_then(|mut target| target.clear()).is_err() {
        tracing::warn!("what was loaded could not be removed, and the next attempt does that");
    }
    let tally = filled?;
    lock(&target)?.finish()?;
    let mut message = format!("restored from {}", backup.url);
    if let copies @ 1.. = tally.strays.count() {
        message += &format!("; passed over {copies} copies that a slot move had left in other shards");
    }
    Ok((Stage::Done, message))
}

fn fill(backup: &Backup, storage: &Storage, target: &Mutex<Target>, nodes: &Dialer) -> Result<Tally> {
    let mut tally = Tally::default();
    for file in &backup.files {
        load(file, storage, target, nodes, &mut tally)?;
    }
    let mut target = lock(target)?;
    target.check_fit()?;
    let held = target.key_count()?;
    if held < tally.sent {
        return Err(Error::Changed(format!("the nodes hold only {held} of the {} keys that were loaded", tally.sent)));
    }
    if let Some(manifest) = &backup.manifest
        && let Some(cause) = mismatch(manifest, &tally, &mut target)?
    {
        return Err(Error::Damaged { file: backup.url.clone(), cause });
    }
    Ok(tally)
}

/// Why the manifest cannot be believed about which keys belong to the backup.
fn mismatch(manifest: &Manifest, tally: &Tally, target: &mut Target) -> Result<Option<String>> {
    let total = tally.sent + tally.strays.count();
    let outside =
        |count| format!("{count} of its {total} keys are outside the slots that the manifest gives their files");
    Ok(match manifest.origin() {
        Origin::AsWritten => None,
        Origin::Edited => Some(format!("its manifest has been edited, and {}", outside(tally.strays.count()))),
        Origin::Unknown => {
            let unexplained = tally.strays.count_unexplained(target)?;
            let is_refused = unexplained > manifest.copies.unwrap_or(0);
            is_refused.then(|| format!("{}, and no other file has them", outside(unexplained)))
        }
    })
}

/// What the URL names: a file, a backup, or a folder of one resource's backups, of which the newest counts.
fn find(storage: &Storage) -> Result<Backup> {
    if storage.size("").is_ok_and(|size| size.is_some()) {
        let file = File { path: String::new(), slots: Slots::all(), sha256: None };
        return Ok(Backup { url: storage.url.clone(), files: vec![file], manifest: None });
    }
    let paths = storage.list()?;
    let folders: Vec<_> = paths.iter().filter_map(|path| manifest::folder_of(path)).collect();
    let Some(&newest) = folders.last() else {
        return Err(Error::BadInput(format!("{} is no file, and has no whole backup below it", storage.url)));
    };
    if let Some(other) = folders.iter().find(|folder| split(folder).0 != split(newest).0) {
        let [one, other] = [newest, other].map(|folder| storage.url_of(split(folder).0));
        return Err(Error::BadInput(format!(
            "there are backups of several resources; name one, such as {one} or {other}"
        )));
    }
    let url = storage.url_of(newest);
    let manifest = Manifest::read(storage, newest)?;
    manifest.check_files(storage, newest)?;
    let is_listed = |name: &str| manifest.shards.iter().any(|shard| shard.file == name);
    let is_left_out =
        |&(folder, name): &(&str, &str)| folder == newest && manifest::is_shard_file(name) && !is_listed(name);
    if manifest.origin() != Origin::AsWritten
        && let Some((_, name)) = paths.iter().map(|path| split(path)).find(is_left_out)
    {
        return Err(Error::Damaged { file: url, cause: format!("its manifest leaves out {name}") });
    }
    let files = manifest.shards.iter().map(|shard| File {
        path: within(newest, &shard.file),
        slots: parse_slots(&shard.slots),
        sha256: Some(shard.sha256.clone()),
    });
    Ok(Backup { url, files: files.collect(), manifest: Some(manifest) })
}

/// A path's folder and its last name.
fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

fn load(file: &File, storage: &Storage, target: &Mutex<Target>, nodes: &Dialer, tally: &mut Tally) -> Result<()> {
    let name = storage.url_of(&file.path);
    let slots = SlotMask::of(&file.slots);
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    let summed = Summed { input: storage.read(&file.path)?, digest: Context::new(&SHA256) };
    let mut input = BufReader::with_capacity(BUFFER_BYTES, summed);
    let broken = |cause: io::Error| Error::BadInput(cause.to_string());
    let is_wanted = |entry: &LoadedEntry, slot| {
        if entry.expires_at_ms.is_some_and(|at_ms| at_ms <= now_ms) {
            return Ok(false);
        }
        if slots.has(slot) {
            tally.sent += 1;
        } else {
            tally.strays.add(slot, &entry.key);
        }
        Ok(slots.has(slot))
    };
    Loader { name: &name, target, progress: &nodes.progress }.load(&mut input, is_wanted, broken)?;
    let cause = match (io::copy(&mut input, &mut io::sink()).map_err(broken)?, &file.sha256) {
        // An append-only file with a snapshot at its start would lose its writes.
        (1.., _) => "more data follows the end of the snapshot",
        (0, Some(sha256)) if *sha256 != manifest::hex(input.into_inner().digest) => "its SHA-256 is not the manifest's",
        _ => return Ok(()),
    };
    Err(Error::Damaged { file: name, cause: cause.into() })
}

struct Summed<R> {
    input: R,
    digest: Context,
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).inspect(|count| self.digest.update(&buffer[..*count]))
    }
}
