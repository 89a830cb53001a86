//! Fills empty nodes from a backup or a plain RDB file.

use std::io::{self, BufReader, Read};
use std::sync::Mutex;
use std::time::SystemTime;

use keyfleet_planner::model::Slots;
use ring::digest::{Context, SHA256};

use crate::error::{Error, Result};
use crate::link::Dialer;
use crate::load::{Loader, SlotMask, lock};
use crate::manifest::{self, Manifest, within};
use crate::storage::Storage;
use crate::target::{HOLDS_DATA, Target};
use crate::task::parse_slots;
use crate::{Stage, Task};

const BUFFER_BYTES: usize = 256 << 10;

struct File {
    path: String,
    /// A node may still have had keys of slots that it had just given away.
    slots: Slots,
    sha256: Option<String>,
}

/// After a failure it leaves the nodes empty.
pub fn run(task: &Task, nodes: &Dialer, storage: &Storage) -> Result<(Stage, String)> {
    let mut target = Target::open(task, nodes)?;
    if target.holds_data()? {
        return Ok((Stage::Skipped, HOLDS_DATA.into()));
    }
    let (url, files) = find(storage)?;
    nodes.progress.update(|report| report.message = format!("loading {url}"));
    target.begin()?;
    let target = Mutex::new(target);
    let loaded = files.iter().try_for_each(|file| load(file, storage, &target, nodes));
    if loaded.is_err() && Target::open(task, nodes).and_then(|mut target| target.clear()).is_err() {
        tracing::warn!("what was loaded could not be removed, and the next attempt does that");
    }
    loaded.and_then(|()| lock(&target)?.finish())?;
    Ok((Stage::Done, format!("restored from {url}")))
}

/// What the URL names: a file, a backup, or a folder of one resource's backups, of which the newest counts.
fn find(storage: &Storage) -> Result<(String, Vec<File>)> {
    let is_file = || storage.size("").is_ok_and(|size| size.is_some());
    let paths = if is_file() { return Ok(plain(storage)) } else { storage.list()? };
    let folders: Vec<_> = paths.iter().filter_map(|path| manifest::folder_of(path)).collect();
    let parent = |folder: &str| folder.rsplit_once('/').map(|(parent, _)| parent.to_owned()).unwrap_or_default();
    let Some(&newest) = folders.last() else {
        return Err(Error::BadInput(format!("{} is no file, and has no whole backup below it", storage.url)));
    };
    if let Some(other) = folders.iter().find(|folder| parent(folder) != parent(newest)) {
        let [one, other] = [newest, other].map(|folder| storage.url_of(&parent(folder)));
        return Err(Error::BadInput(format!(
            "there are backups of several resources; name one, such as {one} or {other}"
        )));
    }
    let mut files = Vec::new();
    for shard in Manifest::read(storage, newest)?.shards {
        let path = within(newest, &shard.file);
        let cause = match storage.size(&path)? {
            None => "it is missing".to_owned(),
            Some(size) if size != shard.bytes => format!("it has {size} bytes, and the manifest says {}", shard.bytes),
            Some(_) => {
                files.push(File { path, slots: parse_slots(&shard.slots), sha256: Some(shard.sha256) });
                continue;
            }
        };
        return Err(Error::Damaged { file: storage.url_of(&path), cause });
    }
    Ok((storage.url_of(newest), files))
}

fn plain(storage: &Storage) -> (String, Vec<File>) {
    (storage.url.clone(), vec![File { path: String::new(), slots: Slots::all(), sha256: None }])
}

fn load(file: &File, storage: &Storage, target: &Mutex<Target>, nodes: &Dialer) -> Result<()> {
    let (name, slots) = (storage.url_of(&file.path), SlotMask::of(&file.slots));
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
    let summed = Summed { input: storage.read(&file.path)?, digest: Context::new(&SHA256) };
    let mut input = BufReader::with_capacity(BUFFER_BYTES, summed);
    let broken = |cause: io::Error| Error::BadInput(cause.to_string());
    Loader { name: &name, target, progress: &nodes.progress }.load(
        &mut input,
        |entry, slot| Ok(slots.has(slot) && entry.expires_at_ms.is_none_or(|at_ms| at_ms > now_ms)),
        broken,
    )?;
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
