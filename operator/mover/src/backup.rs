//! Streams each shard's snapshot to storage, a part at a time.

use std::io::Read;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use keyfleet_planner::model::{ClusterView, Moves, field};
use ring::digest::{Context, SHA256};

use crate::error::{Error, Result};
use crate::link::{Dialer, END_MARK_BYTES, Ending, Link, number};
use crate::manifest::{self, Manifest, Snapshot, within};
use crate::storage::Storage;
use crate::task::{Retention, Shard, Task, parse_slots};

/// Each holds one part in memory.
const PARALLEL_SHARDS: usize = 4;
const MIN_PART_BYTES: u64 = 8 << 20;
/// Stores take 10,000 parts. This leaves room for a file of twice the node's memory.
const PARTS_PER_NODE_MEMORY: u64 = 5000;
const CATCH_UP_DEADLINE: Duration = Duration::from_secs(30);
const CATCH_UP_POLL: Duration = Duration::from_millis(20);

pub fn take(
    task: &Task,
    nodes: &Dialer,
    storage: &Storage,
    name: &str,
    retention: Option<&Retention>,
) -> Result<String> {
    let path = within(name, manifest::FILE);
    // An earlier attempt got to the end, and was not heard.
    let manifest = if storage.size(&path)?.is_some() {
        let manifest = Manifest::read(storage, name)?;
        manifest.check_files(storage, name)?;
        manifest
    } else if !manifest::has_each_slot_once(task.shards.iter().map(|shard| &*shard.slots)) {
        return Err(Error::Changed("the shards do not have each slot once".into()));
    } else {
        let shards = Job { task, nodes, storage, name }.store_all()?;
        let manifest = Manifest::new(retention.map(|it| it.series.clone()), shards);
        manifest.check_files(storage, name)?;
        storage.write(&path, serde_json::to_vec_pretty(&manifest).expect("it is plain data"))?;
        manifest
    };
    nodes.progress.update(|report| report.bytes = manifest.shards.iter().map(|shard| shard.bytes).sum());
    Ok(format!("stored in {}", storage.url_of(name)))
}

struct Job<'a> {
    task: &'a Task,
    nodes: &'a Dialer,
    storage: &'a Storage,
    name: &'a str,
}

impl Job<'_> {
    /// After a failure it leaves no file behind.
    fn store_all(&self) -> Result<Vec<Snapshot>> {
        let waiting = Mutex::new(self.task.shards.iter().enumerate());
        let lock = || waiting.lock().expect("nothing panics while it holds the queue");
        let next = || lock().next();
        let work = || {
            let outcomes = std::iter::from_fn(next).map(|(number, shard)| {
                (number, self.store(number, shard).inspect_err(|_| lock().by_ref().for_each(drop)))
            });
            outcomes.collect::<Vec<_>>()
        };
        let mut outcomes: Vec<_> = thread::scope(|scope| {
            let workers = [(); PARALLEL_SHARDS].map(|()| scope.spawn(work));
            workers.into_iter().flat_map(|worker| worker.join().expect("a worker does not panic")).collect()
        });
        outcomes.sort_by_key(|(number, _)| *number);
        if outcomes.iter().any(|(_, outcome)| outcome.is_err()) {
            for snapshot in outcomes.iter().filter_map(|(_, outcome)| outcome.as_ref().ok()) {
                if self.storage.delete(&within(self.name, &snapshot.file)).is_err() {
                    tracing::warn!("{} of the failed backup could not be removed", snapshot.file);
                }
            }
        }
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// From the first replica that can give it, or else from the primary.
    fn store(&self, number: usize, shard: &Shard) -> Result<Snapshot> {
        let mut primary = self.nodes.open(&shard.primary)?;
        self.check_slots(&mut primary, shard)?;
        let info = primary.info()?;
        let file = manifest::shard_file(number);
        for replica in &shard.replicas {
            match self.store_from(replica, shard, &info, &file) {
                Err(error) if error.is_passing() => tracing::warn!("{error}; trying another node of shard {number}"),
                outcome => return outcome,
            }
        }
        self.store_from(&shard.primary, shard, &info, &file)
    }

    fn store_from(&self, address: &str, shard: &Shard, primary_info: &str, file: &str) -> Result<Snapshot> {
        let mut link = self.nodes.open(address)?;
        catch_up(&mut link, primary_info)?;
        self.check_slots(&mut link, shard)?;
        let mut upload = self.storage.upload(&within(self.name, file))?;
        let part_bytes = MIN_PART_BYTES.max(number(primary_info, "used_memory") / PARTS_PER_NODE_MEMORY);
        let (mut digest, mut bytes) = (Context::new(&SHA256), 0);
        stream(&mut link, part_bytes as usize, |part| {
            digest.update(&part);
            bytes += part.len() as u64;
            self.nodes.progress.update(|report| report.bytes += part.len() as u64);
            upload.add(part)
        })?;
        self.check_slots(&mut self.nodes.open(address)?, shard)?;
        upload.finish()?;
        Ok(Snapshot { file: file.to_owned(), slots: shard.slots.clone(), bytes, sha256: manifest::hex(digest) })
    }

    /// The operator moves no slot during a backup, but a person might.
    fn check_slots(&self, link: &mut Link, shard: &Shard) -> Result<()> {
        if !self.task.is_cluster {
            return Ok(());
        }
        let (info, nodes) = (link.call(&["CLUSTER", "INFO"])?.text(), link.call(&["CLUSTER", "NODES"])?.text());
        let view = ClusterView::parse(&info, &nodes, Moves::default()).unwrap_or_default();
        let owner = view.myself.follows.as_ref().and_then(|id| view.peer(id)).unwrap_or(&view.myself);
        match owner.slots == parse_slots(&shard.slots) && !nodes.contains('[') {
            true => Ok(()),
            false => Err(Error::Changed(format!("slots of {} are moving, or have moved", link.server))),
        }
    }
}

/// Waits until the node has every write that its primary had when the shard's backup began.
fn catch_up(link: &mut Link, primary_info: &str) -> Result<()> {
    const OFFSET: &str = "master_repl_offset";
    let (history, deadline) = (field(primary_info, "master_replid"), Instant::now() + CATCH_UP_DEADLINE);
    loop {
        let info = link.info()?;
        if field(&info, "master_replid") != history || Instant::now() > deadline {
            return Err(Error::Changed(format!("{} is not in sync with its shard", link.server)));
        } else if number(&info, OFFSET) >= number(primary_info, OFFSET) {
            return Ok(());
        }
        thread::sleep(CATCH_UP_POLL);
    }
}

/// Asks for a snapshot, and passes it on in parts of one size and a last one.
fn stream(link: &mut Link, part_bytes: usize, mut pass_on: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
    link.call(&["REPLCONF", "capa", "eof", "rdb-only", "1"])?;
    link.send(&["SYNC"])?;
    let ending = link.await_snapshot()?;
    let (mut received, mut held) = (0, Vec::new());
    loop {
        // What might be the mark is held back.
        let (mut part, mut filled) = (vec![0; part_bytes + END_MARK_BYTES], held.len());
        part[..filled].copy_from_slice(&held);
        while filled < part.len() {
            let count = link.input().read(&mut part[filled..]).map_err(|cause| link.failure(cause))?;
            (filled, received) = (filled + count, received + count as u64);
            let end = match &ending {
                Ending::After(length) => (received >= *length).then_some(filled),
                Ending::Mark(mark) => part[..filled].ends_with(mark).then(|| filled - END_MARK_BYTES),
            };
            if let Some(end) = end {
                part.truncate(end);
                return pass_on(part);
            }
        }
        held = part.split_off(part_bytes);
        pass_on(part)?;
    }
}
