//! The threads that own the AOF's files. Orders are carried out in sequence, and one that fails is
//! tried again until it works, so nothing is lost or reordered when a full disk gets room again.
//!
//! Replies wait for the thread that appends. So it leaves slow work to a second thread, unless
//! `appendfsync always` has the replies wait for that work too.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use keyfleet_config::FsyncPolicy;
use keyfleet_platform::Background;
use keyfleet_platform::{Platform, Thread, Threads};
use keyfleet_resp::PieceBuffer;

use super::folder::{Folder, Increment};
use super::manifest::{Manifest, Part, Place};
use super::status::{Board, Progress, RETRY_INTERVAL, Retried, Status};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Orders that are waiting are taken together up to this size, and share one fsync.
const MAX_BATCH_BYTES: u64 = 16 << 20;
const MAX_WAITING_JOBS: usize = 64;

pub enum Order {
    /// Bytes, and where they end.
    Append(PieceBuffer, Progress),
    SetPolicy(FsyncPolicy),
    /// A snapshot starts here, so what follows goes to a new file.
    Rotate,
    /// That snapshot is on disk under this name, and replaces all files before the current one.
    Commit(Part),
    /// Make all earlier orders durable, and report that if there is a sender.
    Sync(Option<mpsc::Sender<()>>),
}

/// Work for the second thread: an fsync, and what follows it.
struct Job {
    increment: Option<Arc<Increment>>,
    end: Progress,
    base_to_commit: Option<Part>,
    done: Option<mpsc::Sender<()>>,
}

pub struct Writer {
    orders: mpsc::Sender<Order>,
    board: Board,
    threads: Threads,
    workers: [Thread; 2],
}

impl Writer {
    /// If the manifest's files hold the data, it goes on appending to them. Otherwise they stay as
    /// they are until a snapshot replaces them.
    pub fn start(
        place: Place,
        manifest: Manifest,
        is_complete: bool,
        end: Progress,
        background: Background,
    ) -> io::Result<Self> {
        let board = Board::new(Status::at(end, is_complete), background.clone());
        let folder = Arc::new(Folder::new(background.platform.clone(), place, manifest, board.clone()));
        let (orders, inbox) = mpsc::channel();
        let (jobs, job_queue) = mpsc::sync_channel(MAX_WAITING_JOBS);
        let mut appender = Appender {
            current: is_complete.then(|| folder.reopen()).transpose()?,
            platform: background.platform.clone(),
            folder: folder.clone(),
            board: board.clone(),
            policy: FsyncPolicy::Always,
            end,
            unsynced_since: None,
            jobs,
        };
        let job_board = board.clone();
        let workers = [
            background.spawn("aof-fsync", move |background| {
                _ = run_jobs(&background.threads, &job_queue, &folder, &job_board)
            })?,
            background.spawn("aof", move |_| _ = appender.run(&inbox))?,
        ];
        Ok(Self { orders, board, threads: background.threads.clone(), workers })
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
        self.send(Order::Sync(Some(done)));
        loop {
            let is_done = self.threads.receive_within(&wait, 2 * RETRY_INTERVAL).is_ok();
            match self.status().failure() {
                Some(error) => return Err(error.clone()),
                None if is_done => return Ok(()),
                None => {}
            }
        }
    }

    /// Holds up the executor until what can be written is durable.
    pub fn stop(self) {
        self.board.abandon();
        drop(self.orders);
        for worker in self.workers {
            worker.join();
        }
    }
}

fn run_jobs(threads: &Threads, jobs: &mpsc::Receiver<Job>, folder: &Folder, board: &Board) -> Option<()> {
    while let Some(Job { increment, end, base_to_commit, done }) = threads.receive(jobs) {
        if let Some(increment) = increment {
            folder.sync(&increment, end);
            if let Some(base) = base_to_commit {
                board.retry(Retried::Commit, || folder.commit(&base, &increment))?;
            }
        }
        if let Some(done) = done {
            _ = done.send(());
        }
    }
    Some(())
}

struct Appender {
    platform: Platform,
    folder: Arc<Folder>,
    board: Board,
    current: Option<Arc<Increment>>,
    policy: FsyncPolicy,
    end: Progress,
    /// Since when there are bytes that no fsync has been started for.
    unsynced_since: Option<Instant>,
    jobs: mpsc::SyncSender<Job>,
}

impl Appender {
    fn run(&mut self, inbox: &mpsc::Receiver<Order>) -> Option<()> {
        loop {
            let is_periodic = self.policy == FsyncPolicy::EverySecond;
            let sync_due = self.unsynced_since.filter(|_| is_periodic).map(|since| since + SYNC_INTERVAL);
            let timeout = sync_due.map_or(Duration::MAX, |at| at.saturating_duration_since(self.platform.clock.now()));
            let mut next = match self.platform.threads.receive_within(inbox, timeout) {
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let start = self.end.bytes;
            while let Some(order) = next {
                self.carry_out(order)?;
                next = if self.end.bytes - start < MAX_BATCH_BYTES { inbox.try_recv().ok() } else { None };
            }
            if self.policy == FsyncPolicy::Always {
                self.sync_now();
            } else if sync_due.is_some_and(|at| self.platform.clock.now() >= at) {
                // If the other thread is that far behind, this is tried again in a second.
                self.unsynced_since = self.jobs.try_send(self.sync_job()).err().map(|_| self.platform.clock.now());
            }
        }
        self.sync_now();
        Some(())
    }

    fn carry_out(&mut self, order: Order) -> Option<()> {
        match order {
            Order::Append(bytes, end) => self.append(bytes, end)?,
            Order::SetPolicy(policy) => self.policy = policy,
            Order::Rotate => {
                // A load refuses a torn file that is not the last.
                self.sync_now();
                self.current = Some(self.board.retry(Retried::Write, || self.folder.rotate())?);
            }
            Order::Commit(base) => self.delegate(Job { base_to_commit: Some(base), ..self.sync_job() })?,
            Order::Sync(done) => self.delegate(Job { done, ..self.sync_job() })?,
        }
        Some(())
    }

    fn append(&mut self, bytes: PieceBuffer, end: Progress) -> Option<()> {
        let file = &self.current.as_ref()?.file;
        for piece in bytes.pieces() {
            let mut rest = &piece[..];
            while !rest.is_empty() {
                rest = &rest[self.board.retry(Retried::Write, || file.append(rest))?..];
            }
        }
        // The executor takes the memory for free once it sees the new offset.
        let len = bytes.len() as u64;
        drop(bytes);
        self.end = end;
        self.unsynced_since.get_or_insert_with(|| self.platform.clock.now());
        let mut status = self.board.lock();
        status.written = end;
        status.total_bytes += len;
        drop(status);
        if self.policy != FsyncPolicy::Always {
            self.board.announce();
        }
        Some(())
    }

    fn delegate(&self, job: Job) -> Option<()> {
        self.platform.threads.send(&self.jobs, job).then_some(())
    }

    fn sync_job(&self) -> Job {
        Job { increment: self.current.clone(), end: self.end, base_to_commit: None, done: None }
    }

    fn sync_now(&mut self) {
        self.unsynced_since = None;
        if let Some(increment) = &self.current {
            self.folder.sync(increment, self.end);
        }
    }
}
