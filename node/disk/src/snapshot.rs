//! Turning a snapshot into RDB bytes. The executor only copies entries out, a batch each turn; a
//! thread encodes, compresses and writes them. BGSAVE and full syncs both use this.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use keyfleet_config::EvictionPolicy;
use keyfleet_engine::data::usage::UsageRules;
use keyfleet_engine::{Engine, REDIS_VERSION};
use keyfleet_log::Audience;
use keyfleet_platform::Background;
use keyfleet_platform::Threads;
use keyfleet_position::ReplicationPoint;
use keyfleet_rdb::{Version, WriteOptions, Writer};
use keyfleet_store::Keyspace;
use keyfleet_store::buffer_limit::{BATCH_BYTES, BufferLimit, Usage};
use keyfleet_store::snapshot::{Batch, Record, Snapshot};

use crate::History;
use crate::key_delay::rest_after_key;

/// The most that the RDB writer's buffers take.
const ENCODER_BYTES: usize = 256 * 1024;

/// A longer write is cut up, so that its progress shows.
const MAX_WRITE_BYTES: usize = 1 << 20;

/// What goes into the file beside the keys.
struct Preamble {
    options: WriteOptions,
    aux: Vec<(&'static str, String)>,
    libraries: Vec<Arc<[u8]>>,
    /// For each database in use: its number, keys, and keys with an expiry time.
    sizes: Vec<(usize, usize, usize)>,
    usage: Option<(UsageRules, i64)>,
}

#[derive(Default)]
struct Shared {
    written_entries: AtomicUsize,
    written_bytes: AtomicUsize,
    /// The thread is encoding, and not opening or writing to its sink, or resting for `rdb-key-save-delay`.
    is_computing: AtomicBool,
    is_cancelled: AtomicBool,
    key_delay: AtomicI32,
}

impl Shared {
    fn wait<T>(&self, work: impl FnOnce() -> T) -> T {
        self.is_computing.store(false, Relaxed);
        let outcome = work();
        self.is_computing.store(true, Relaxed);
        outcome
    }
}

pub struct SnapshotJob {
    snapshot: Snapshot,
    /// Until every entry has been handed over. Closing the channel tells the thread so.
    batches: Option<mpsc::Sender<Batch>>,
    limit: BufferLimit,
    /// The limit at which it was given up.
    exceeded_bytes: Option<usize>,
    shared: Arc<Shared>,
    outcome: mpsc::Receiver<io::Result<()>>,
    threads: Threads,
    pub started: Instant,
    pub key_count: usize,
}

/// Lets a sink write the RDB bytes wherever it likes, on the snapshot's thread.
pub struct Encoder {
    preamble: Preamble,
    batches: mpsc::Receiver<Batch>,
    shared: Arc<Shared>,
    background: Background,
}

impl SnapshotJob {
    pub fn start(
        engine: &mut Engine,
        background: Background,
        replication: Option<ReplicationPoint>,
        sink: impl FnOnce(Encoder) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let preamble = Preamble::new(engine, replication);
        let limit = BufferLimit::new(engine);
        let started = engine.clock().present();
        let reservation = engine.memory().reservations.reserve(ENCODER_BYTES);
        let key_delay = engine.config().rdb_key_save_delay.into();
        let keyspace = engine.keyspace_for_snapshots();
        let mut snapshot =
            keyspace.start_snapshot(None).map_err(|busy| io::Error::new(ErrorKind::ResourceBusy, busy))?;
        let (sender, batches) = mpsc::channel();
        let (report, outcome) = mpsc::channel();
        let shared = Arc::new(Shared { key_delay, ..Shared::default() });
        let encoder = Encoder { preamble, batches, shared: shared.clone(), background: background.clone() };
        let thread = background.spawn("snapshot", move |_| {
            _ = report.send(sink(encoder));
            drop(reservation);
        });
        thread.inspect_err(|_| snapshot.abandon(keyspace))?;
        Ok(Self {
            snapshot,
            batches: Some(sender),
            limit,
            exceeded_bytes: None,
            shared,
            outcome,
            threads: background.threads.clone(),
            started,
            key_count: keyspace.key_count(),
        })
    }

    pub fn set_key_delay(&self, setting: i32) {
        self.shared.key_delay.store(setting, Relaxed);
    }

    pub fn written_keys(&self) -> usize {
        self.shared.written_entries.load(Relaxed)
    }

    /// The records and old values that wait for the encoder.
    pub fn held_bytes(&self) -> usize {
        self.snapshot.held_bytes()
    }

    /// Whether [`Self::poll`] would move the cursor.
    pub fn has_work(&self) -> bool {
        self.snapshot.has_work()
    }

    /// Call it every turn until it gives the outcome.
    pub fn poll(&mut self, engine: &mut Engine) -> Option<io::Result<()>> {
        self.hand_over(engine.keyspace_for_snapshots());
        self.enforce_limit(engine);
        let outcome = self.outcome.try_recv().ok()?;
        self.cancel(engine.keyspace_for_snapshots());
        Some(outcome.map_err(|error| self.overflow().unwrap_or(error)))
    }

    /// Why it was given up, if it was. The error's kind is `OutOfMemory`.
    pub fn overflow(&self) -> Option<io::Error> {
        let limit = self.exceeded_bytes?;
        let cause = format!("writes outran the snapshot by more than snapshot-buffer-limit ({limit} bytes)");
        Some(io::Error::new(ErrorKind::OutOfMemory, cause))
    }

    /// Holds up the executor until the end.
    pub fn finish(mut self, keyspace: &mut Keyspace) -> io::Result<()> {
        loop {
            self.hand_over(keyspace);
            let pause = if self.has_work() { Duration::ZERO } else { Duration::from_micros(200) };
            if let Ok(outcome) = self.threads.receive_within(&self.outcome, pause) {
                self.cancel(keyspace);
                return outcome;
            }
        }
    }

    /// Makes the sink fail with `Interrupted`, unless it has all it needs already.
    pub fn cancel(&mut self, keyspace: &mut Keyspace) {
        self.shared.is_cancelled.store(true, Relaxed);
        self.snapshot.abandon(keyspace);
        self.batches = None;
    }

    fn hand_over(&mut self, keyspace: &mut Keyspace) {
        if let (Some(batch), Some(batches)) = (self.snapshot.next_batch(keyspace, BATCH_BYTES), &self.batches) {
            // A thread that has ended reports why through its outcome.
            _ = batches.send(batch);
        }
        if self.snapshot.is_walked() {
            self.batches = None;
        }
    }

    fn enforce_limit(&mut self, engine: &mut Engine) {
        if self.shared.is_cancelled.load(Relaxed) {
            return;
        }
        let limit_bytes = engine.buffer_limit_bytes(engine.config().snapshot_buffer_limit);
        let progress = self.written_keys() + self.shared.written_bytes.load(Relaxed);
        let is_computing = self.shared.is_computing.load(Relaxed);
        if !self.limit.enforce(engine, Usage { held_bytes: self.held_bytes(), limit_bytes, progress, is_computing }) {
            self.exceeded_bytes = Some(limit_bytes);
            self.cancel(engine.keyspace_for_snapshots());
        }
    }
}

/// Whether a job's error says that the disk failed, and not just that it was outrun or could not start yet.
pub fn is_disk_error(error: &io::Error) -> bool {
    !matches!(error.kind(), ErrorKind::OutOfMemory | ErrorKind::ResourceBusy)
}

/// The point to save with a snapshot that starts now. Whoever goes on from there is told the database again.
pub fn starting_point(engine: &mut Engine, history: &dyn History) -> Option<ReplicationPoint> {
    engine.log_mut().forget_selection(Audience::REPLICAS);
    history.point(engine)
}

/// The oldest version that holds the data, so that people can go back to an older server.
fn rdb_version(keyspace: &mut Keyspace) -> Version {
    if keyspace.has_field_expiries() { Version::V12 } else { Version::V10 }
}

impl Preamble {
    fn new(engine: &mut Engine, replication: Option<ReplicationPoint>) -> Self {
        let version = rdb_version(engine.keyspace_for_snapshots());
        let config = engine.config();
        let keyspace = engine.keyspace();
        let now_ms = engine.clock().now_ms();
        let mut aux = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now_ms / 1000).to_string()),
            ("used-mem", engine.memory().used_bytes().to_string()),
        ];
        if let Some(point) = replication {
            aux.extend([
                ("repl-stream-db", point.db.to_string()),
                ("repl-id", point.id),
                ("repl-offset", point.offset.to_string()),
                ("keyfleet-position", point.position.to_string()),
            ]);
        }
        let sizes = keyspace.databases().iter().enumerate().map(|(index, db)| (index, db.len(), db.volatile_len()));
        let policy = config.maxmemory_policy;
        let tracks_usage =
            policy.counts_frequency() || matches!(policy, EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru);
        Self {
            options: WriteOptions { version, compression: config.rdbcompression, checksum: config.rdbchecksum },
            aux,
            libraries: engine.library_sources(),
            sizes: sizes.filter(|size| size.1 > 0).collect(),
            usage: tracks_usage.then(|| (config.into(), now_ms)),
        }
    }
}

/// An output that reports its progress, and lets a cancelled job end in the middle of a large value.
struct Watched<'a, W> {
    output: W,
    shared: &'a Shared,
}

impl<W: Write> Write for Watched<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // `write_all` would take `Interrupted` for a reason to try again.
        if self.shared.is_cancelled.load(Relaxed) {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let count = self.shared.wait(|| self.output.write(&bytes[..bytes.len().min(MAX_WRITE_BYTES)]))?;
        self.shared.written_bytes.fetch_add(count, Relaxed);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

impl Encoder {
    /// Writes the whole file, and gives the output back.
    pub fn write_to<W: Write>(self, output: W) -> io::Result<W> {
        let written = self.encode(Watched { output, shared: &self.shared });
        self.check_cancelled()?;
        Ok(written?.output)
    }

    fn check_cancelled(&self) -> io::Result<()> {
        if self.shared.is_cancelled.load(Relaxed) { Err(ErrorKind::Interrupted.into()) } else { Ok(()) }
    }

    fn encode<W: Write>(&self, output: W) -> io::Result<W> {
        let Self { preamble, batches, shared, background } = self;
        let mut writer = Writer::new(output, preamble.options);
        for (name, value) in &preamble.aux {
            writer.aux(name.as_bytes(), value.as_bytes())?;
        }
        preamble.libraries.iter().try_for_each(|source| writer.function(source))?;
        for &(db, keys, volatile_keys) in &preamble.sizes {
            writer.select_db(db);
            writer.size_hint(keys, volatile_keys);
        }
        let mut written_entries = 0;
        while let Some(batch) = background.threads.receive(batches) {
            for Record { db, entry } in batch.records() {
                self.check_cancelled()?;
                let key_delay = || shared.key_delay.load(Relaxed);
                shared.wait(|| rest_after_key(background, written_entries + 1, key_delay, &shared.is_cancelled));
                writer.select_db(*db);
                let usage = preamble.usage.map(|(rules, now_ms)| rules.export(entry.access(), now_ms));
                writer.entry(entry.key(), entry.value(), entry.expires_at_ms(), usage)?;
                written_entries += 1;
                shared.written_entries.store(written_entries, Relaxed);
            }
            // The cursor may be resting until this memory is free.
            drop(batch);
            background.wake();
        }
        self.check_cancelled()?;
        writer.finish()
    }
}
