//! When the RDB file is written, and what follows when that fails.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use keyfleet_engine::client::ClientId;
use keyfleet_engine::{Clock, Engine, Error, error};
use keyfleet_platform::Background;

use crate::snapshot::{is_disk_error, starting_point};
use crate::{AtomicFile, History, SnapshotJob};

const RETRY_DELAY: Duration = Duration::from_secs(5);

/// A snapshot that has failed.
#[derive(Clone)]
pub struct Failure {
    pub at: Instant,
    /// The cause, if that was the disk.
    pub disk_error: Option<String>,
}

impl Failure {
    pub fn new(at: Instant, error: &io::Error) -> Self {
        Self { at, disk_error: is_disk_error(error).then(|| error.to_string()) }
    }
}

pub struct Saver {
    background: Background,
    /// With the count of changes at its start.
    running: Option<(SnapshotJob, u64)>,
    /// Clients whose SAVE ends with the running job.
    waiting: Vec<ClientId>,
    /// Clients whose FLUSHALL is answered when no save is running or can start.
    flushers: Vec<ClientId>,
    /// Save as soon as nothing else is being saved.
    pub is_scheduled: bool,
    /// The count of changes that the file has.
    saved_changes: u64,
    pub last_saved_ms: i64,
    pub last_duration: Option<Duration>,
    pub last_failure: Option<Failure>,
    pub count: u64,
}

impl Saver {
    pub fn new(background: Background, clock: &Clock) -> Self {
        Self {
            background,
            running: None,
            waiting: Vec::new(),
            flushers: Vec::new(),
            is_scheduled: false,
            saved_changes: 0,
            last_saved_ms: clock.now_ms(),
            last_duration: None,
            last_failure: None,
            count: 0,
        }
    }

    pub fn job(&self) -> Option<&SnapshotJob> {
        self.running.as_ref().map(|(job, _)| job)
    }

    pub fn unsaved_changes(&self, engine: &Engine) -> u64 {
        engine.change_count() - self.saved_changes
    }

    /// The file has just been made equal to the data by other means.
    pub fn mark_saved(&mut self, engine: &Engine) {
        self.saved_changes = engine.change_count();
    }

    /// No save may be running. `waiter` gets the outcome as its reply.
    pub fn start(&mut self, engine: &mut Engine, history: &dyn History, waiter: Option<ClientId>) -> io::Result<()> {
        let path = engine.config().dir.join(&engine.config().dbfilename);
        let point = starting_point(engine, history);
        let platform = self.background.platform.clone();
        let job = SnapshotJob::start(engine, self.background.clone(), point, move |encoder| {
            encoder.write_to(AtomicFile::create(&platform, &path)?)?.commit()
        });
        self.running = Some((job.inspect_err(|error| self.note_failure(error))?, engine.change_count()));
        self.is_scheduled = false;
        self.count += 1;
        if let Some(id) = waiter {
            engine.suspend(id);
            self.waiting.push(id);
        }
        tracing::info!("Background saving started");
        Ok(())
    }

    /// Saves while the executor waits, in place of any running save.
    pub fn save_now(&mut self, engine: &mut Engine, history: &dyn History) -> io::Result<()> {
        self.stop(engine);
        // Its caller hears of a failure, so that need not stop other clients' writes.
        let earlier_failure = self.last_failure.clone();
        let outcome = self.start(engine, history, None).and_then(|()| self.wait(engine));
        outcome.inspect_err(|_| self.last_failure = earlier_failure)
    }

    /// Cancels any running save, and waits for its thread to remove its file.
    pub fn stop(&mut self, engine: &mut Engine) {
        self.cancel(engine);
        _ = self.wait(engine);
    }

    pub fn cancel(&mut self, engine: &mut Engine) {
        if let Some((job, _)) = &mut self.running {
            job.cancel(engine.keyspace_for_snapshots());
        }
    }

    fn wait(&mut self, engine: &mut Engine) -> io::Result<()> {
        let Some((job, changes)) = self.running.take() else { return Ok(()) };
        let started = job.started;
        let outcome = job.finish(engine.keyspace_for_snapshots());
        self.conclude(engine, &outcome, started, changes);
        outcome
    }

    /// A running save has keys that are gone, and so has the file.
    pub fn after_flush(&mut self, engine: &mut Engine, flushers: Vec<ClientId>) {
        self.cancel(engine);
        self.is_scheduled |= !engine.config().save.is_empty();
        self.flushers.extend(flushers);
    }

    pub fn owes_flushers(&self) -> bool {
        !self.flushers.is_empty() && self.running.is_none()
    }

    /// The keys are gone whether or not the save has worked, so the reply is OK either way.
    pub fn release_flushers(&mut self, engine: &mut Engine) {
        for id in self.flushers.extract_if(.., |_| self.running.is_none()) {
            engine.answer(id, |reply| reply.ok());
        }
    }

    pub fn poll(&mut self, engine: &mut Engine) {
        if let Some(job) = self.job() {
            job.set_key_delay(engine.config().rdb_key_save_delay);
        }
        if let Some((job, changes)) = &mut self.running
            && let Some(outcome) = job.poll(engine)
        {
            let started = job.started;
            let changes = *changes;
            self.running = None;
            self.conclude(engine, &outcome, started, changes);
        }
    }

    fn conclude(&mut self, engine: &mut Engine, outcome: &io::Result<()>, started: Instant, changes: u64) {
        self.last_duration = Some(engine.clock().since(started));
        match outcome {
            Ok(()) => {
                tracing::info!("DB saved on disk. Background saving terminated with success");
                self.saved_changes = self.saved_changes.max(changes);
                self.last_saved_ms = engine.clock().now_ms();
                self.last_failure = None;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => tracing::info!("Background saving cancelled"),
            Err(error) => self.note_failure(error),
        }
        for id in std::mem::take(&mut self.waiting) {
            engine.answer(id, |reply| match outcome {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(format!("ERR the data was not saved: {error}")),
            });
        }
    }

    fn note_failure(&mut self, error: &io::Error) {
        tracing::warn!("Failed saving the DB: {error}");
        self.last_failure = Some(Failure::new(self.background.clock.now(), error));
    }

    /// Whether a save should start now.
    pub fn is_due(&self, engine: &Engine) -> bool {
        let seconds = (engine.clock().now_ms() - self.last_saved_ms).max(0) as u64 / 1000;
        let changes = self.unsaved_changes(engine);
        let rules = &engine.config().save;
        // Writes are refused after a failure, so waiting for more changes would be waiting for ever.
        let is_wanted = self.is_scheduled
            || self.last_failure.is_some() && !rules.is_empty()
            || rules.iter().any(|rule| changes >= rule.changes && seconds >= rule.seconds);
        is_wanted
            && self.running.is_none()
            && self.last_failure.as_ref().is_none_or(|failure| engine.clock().since(failure.at) >= RETRY_DELAY)
    }

    /// The reply to writes while the data cannot be saved.
    pub fn write_refusal(&self, engine: &Engine) -> Option<Error> {
        let config = engine.config();
        let stops_writes = config.stop_writes_on_bgsave_error && !config.save.is_empty();
        let cause = self.last_failure.as_ref()?.disk_error.as_ref().filter(|_| stops_writes)?;
        Some(error!(
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk: {cause}. \
             Writes are refused until a save succeeds (stop-writes-on-bgsave-error)."
        ))
    }
}
