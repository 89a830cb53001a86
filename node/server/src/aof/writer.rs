//! The threads that own the AOF's files. Orders are carried out in sequence, and one that fails is
//! tried again until it works, so nothing is lost or reordered when a full disk gets room again.

use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use keyfleet_config::FsyncPolicy;
use keyfleet_resp::PieceBuffer;

use super::manifest::{Manifest, Part, Place};
use crate::persistence::AtomicFile;
use crate::process::{self, Waker};

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Orders that are waiting are taken together up to this size, and share one fsync.
const MAX_BATCH_BYTES: usize = 16 << 20;

pub enum Order {
    /// Bytes, and the stream's offset after them.
    Append(PieceBuffer, u64),
    SetPolicy(FsyncPolicy),
    /// A snapshot starts here, so what follows goes to a new file.
    Rotate,
    /// That snapshot is on disk under this name, and replaces all files before the current one.
    Commit(Part),
    /// Report when all earlier orders are done.
    Flush(mpsc::Sender<()>),
}

#[derive(Clone, Default)]
pub struct Status {
    pub written_offset: u64,
    pub synced_offset: u64,
    /// The files on disk hold all the data, which is not so until the first snapshot is there.
    pub is_complete: bool,
    pub write_error: Option<String>,
    /// A failed fsync may have lost pages for good, so only a rewrite clears this.
    pub sync_error: Option<String>,
    pub commit_count: u64,
    pub total_bytes: u64,
    /// The total after the last rewrite, or at start.
    pub base_bytes: u64,
    is_abandoned: bool,
}

#[derive(Clone)]
struct Board(Arc<Mutex<Status>>, Waker);

impl Board {
    fn lock(&self) -> MutexGuard<'_, Status> {
        self.0.lock().expect("a panic ends the process")
    }

    fn sync(&self, file: &File, offset: u64) {
        let outcome = file.sync_data();
        let mut status = self.lock();
        match outcome {
            Ok(()) if status.sync_error.is_none() => status.synced_offset = status.synced_offset.max(offset),
            Ok(()) => {}
            Err(error) => status.sync_error = Some(error.to_string()),
        }
        self.1.wake();
    }

    /// `None` when the node has given up waiting.
    fn retry<T>(&self, mut step: impl FnMut() -> io::Result<T>) -> Option<T> {
        loop {
            let outcome = step();
            let mut status = self.lock();
            let error = outcome.as_ref().err().map(io::Error::to_string);
            if std::mem::replace(&mut status.write_error, error.clone()) != error {
                match error {
                    Some(error) => tracing::warn!("Error writing to the AOF file: {error}"),
                    None => tracing::info!("AOF write error looks solved, writes are accepted again"),
                }
                self.1.wake();
            }
            if outcome.is_ok() || status.is_abandoned {
                return outcome.ok();
            }
            drop(status);
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}

pub struct Writer {
    orders: mpsc::Sender<Order>,
    board: Board,
    thread: JoinHandle<Option<()>>,
}

struct Files {
    place: Place,
    /// As it is on disk.
    manifest: Manifest,
    current: Option<(Part, Arc<File>)>,
    policy: FsyncPolicy,
    board: Board,
    offset: u64,
    /// Since when there are bytes that no fsync has been started for.
    unsynced_since: Option<Instant>,
    /// Slow fsyncs under `everysec` happen on a second thread, so that writes go on.
    syncer: mpsc::SyncSender<(Arc<File>, u64)>,
}

impl Writer {
    /// If the manifest's files hold the data, it goes on appending to them. Otherwise they stay as
    /// they are until a snapshot replaces them.
    pub fn start(place: Place, manifest: Manifest, is_complete: bool, offset: u64, waker: Waker) -> io::Result<Self> {
        let status = Status { written_offset: offset, synced_offset: offset, is_complete, ..Status::default() };
        let board = Board(Arc::new(Mutex::new(status)), waker);
        let ((orders, inbox), (syncer, to_sync)) = (mpsc::channel(), mpsc::sync_channel::<(Arc<File>, u64)>(1));
        let sync_board = board.clone();
        process::spawn("aof-fsync", move || to_sync.iter().for_each(|(file, offset)| sync_board.sync(&file, offset)))?;
        let mut files = Files {
            place,
            manifest,
            current: None,
            policy: FsyncPolicy::Always,
            board: board.clone(),
            offset,
            unsynced_since: None,
            syncer,
        };
        if is_complete {
            files.reopen()?;
        }
        Ok(Self { orders, board, thread: process::spawn("aof", move || files.run(&inbox))? })
    }

    pub fn send(&self, order: Order) {
        // The thread ends only when it is told to.
        _ = self.orders.send(order);
    }

    pub fn status(&self) -> Status {
        self.board.lock().clone()
    }

    /// Holds up the executor until all is durable, or the disk fails.
    pub fn flush(&self) -> Result<(), String> {
        let (done, wait) = mpsc::channel();
        self.send(Order::Flush(done));
        loop {
            let is_done = wait.recv_timeout(2 * RETRY_INTERVAL).is_ok();
            let status = self.status();
            match status.write_error.or(status.sync_error) {
                Some(error) => return Err(error),
                None if is_done => return Ok(()),
                None => {}
            }
        }
    }

    /// Holds up the executor until what can be written is durable.
    pub fn stop(self) {
        self.board.lock().is_abandoned = true;
        drop(self.orders);
        _ = self.thread.join();
    }
}

impl Files {
    fn run(&mut self, inbox: &mpsc::Receiver<Order>) -> Option<()> {
        loop {
            let due = self
                .unsynced_since
                .filter(|_| self.policy == FsyncPolicy::EverySecond)
                .map(|since| since + SYNC_INTERVAL);
            let mut next = match inbox
                .recv_timeout(due.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now())))
            {
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let start = self.offset;
            while let Some(order) = next {
                self.carry_out(order)?;
                next = if self.offset - start < MAX_BATCH_BYTES as u64 { inbox.try_recv().ok() } else { None };
            }
            if self.policy == FsyncPolicy::Always {
                self.sync_now();
            } else if let Some((_, file)) = self.current.as_ref().filter(|_| due.is_some_and(|at| Instant::now() >= at))
            {
                // If the last one has not even started, this is tried again in a second.
                self.unsynced_since = self.syncer.try_send((file.clone(), self.offset)).err().map(|_| Instant::now());
            }
        }
        self.sync_now();
        Some(())
    }

    fn carry_out(&mut self, order: Order) -> Option<()> {
        let board = self.board.clone();
        match order {
            Order::Append(bytes, offset) => {
                let mut file = &*self.current.as_ref()?.1;
                for piece in bytes.pieces() {
                    let mut rest = &piece[..];
                    while !rest.is_empty() {
                        rest = &rest[board.retry(|| file.write(rest))?..];
                    }
                }
                self.offset = offset;
                self.unsynced_since.get_or_insert_with(Instant::now);
                let mut status = board.lock();
                (status.written_offset, status.total_bytes) = (offset, status.total_bytes + bytes.len() as u64);
            }
            Order::SetPolicy(policy) => self.policy = policy,
            Order::Rotate => {
                self.sync_now();
                board.retry(|| self.rotate())?;
            }
            Order::Commit(base) => board.retry(|| self.commit(&base))?,
            Order::Flush(done) => {
                self.sync_now();
                _ = done.send(());
            }
        }
        Some(())
    }

    fn sync_now(&mut self) {
        self.unsynced_since = None;
        if let Some((_, file)) = self.current.as_ref().filter(|_| self.board.lock().synced_offset < self.offset) {
            self.board.sync(file, self.offset);
        }
    }

    fn reopen(&mut self) -> io::Result<()> {
        match self.manifest.increments.last() {
            Some(last) => {
                self.current = Some((last.clone(), File::options().append(true).open(self.place.path(last))?.into()))
            }
            None => self.rotate()?,
        }
        self.measure();
        Ok(())
    }

    fn rotate(&mut self) -> io::Result<()> {
        let known = self.manifest.increments.iter().chain(&self.manifest.history);
        let part = self.place.increment(known.map(|part| part.sequence).max().unwrap_or(0) + 1);
        std::fs::create_dir_all(&self.place.dir)?;
        let file = File::create(self.place.path(&part))?;
        // Before the first snapshot, the new file would be a gapped continuation of stale ones.
        if self.board.lock().is_complete {
            let mut manifest = self.manifest.clone();
            manifest.increments.push(part.clone());
            AtomicFile::replace(&self.place.manifest_path(), manifest.text().as_bytes())?;
            self.manifest = manifest;
        }
        self.current = Some((part, file.into()));
        Ok(())
    }

    fn commit(&mut self, base: &Part) -> io::Result<()> {
        let (part, file) = self.current.as_ref().expect("a rotation came first");
        file.sync_data()?;
        let manifest = Manifest { base: Some(base.clone()), increments: vec![part.clone()], history: Vec::new() };
        AtomicFile::replace(&self.place.manifest_path(), manifest.text().as_bytes())?;
        // The folder itself may be new.
        File::open(self.place.dir.join(".."))?.sync_all()?;
        let old = std::mem::replace(&mut self.manifest, manifest);
        for stale in
            old.parts().chain(&old.history).filter(|old| self.manifest.parts().all(|kept| kept.name != old.name))
        {
            _ = std::fs::remove_file(self.place.path(stale));
        }
        self.measure();
        let mut status = self.board.lock();
        (status.is_complete, status.sync_error, status.synced_offset) = (true, None, self.offset);
        status.commit_count += 1;
        self.board.1.wake();
        Ok(())
    }

    fn measure(&self) {
        let total =
            self.manifest.parts().filter_map(|part| self.place.path(part).metadata().ok()).map(|file| file.len()).sum();
        let mut status = self.board.lock();
        (status.total_bytes, status.base_bytes) = (total, total);
    }
}
