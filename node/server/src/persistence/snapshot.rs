//! Turning a snapshot into RDB bytes. The executor only copies entries out, a batch each turn; a
//! thread encodes, compresses and writes them. BGSAVE and full syncs both use this.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use keyfleet_config::EvictionPolicy;
use keyfleet_engine::data::usage::UsageRules;
use keyfleet_engine::{Engine, REDIS_VERSION};
use keyfleet_rdb::{Version, WriteOptions, Writer};
use keyfleet_store::Keyspace;
use keyfleet_store::snapshot::{Progress, Record, SnapshotId};

use super::ReplicationPoint;
use crate::process::{self, Waker};

const BATCH_ENTRIES: usize = 512;
/// The cursor rests while this many entries wait for the encoder. Entries that writes save are
/// always taken, so with a stalled sink the queue can grow to one copy of the data, and no further.
const WAITING_ENTRIES: usize = 8 * BATCH_ENTRIES;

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
    waiting_entries: AtomicUsize,
    written_entries: AtomicUsize,
    is_cancelled: AtomicBool,
    key_delay: AtomicI32,
}

pub struct SnapshotJob {
    /// Until every entry has been handed over. Closing the channel tells the thread so.
    source: Option<(SnapshotId, mpsc::Sender<Vec<Record>>)>,
    shared: Arc<Shared>,
    outcome: mpsc::Receiver<io::Result<()>>,
    pub started: Instant,
    pub key_count: usize,
}

/// Lets a sink write the RDB bytes wherever it likes, on the snapshot's thread.
pub struct Encoder {
    preamble: Preamble,
    batches: mpsc::Receiver<Vec<Record>>,
    shared: Arc<Shared>,
    waker: Waker,
}

impl SnapshotJob {
    pub fn start(
        engine: &mut Engine,
        waker: Waker,
        replication: Option<ReplicationPoint>,
        sink: impl FnOnce(Encoder) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let preamble = Preamble::new(engine, replication);
        let keyspace = &mut engine.data.keyspace;
        let id = keyspace.start_snapshot(None).map_err(io::Error::other)?;
        let ((sender, batches), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let shared = Arc::new(Shared { key_delay: engine.config.rdb_key_save_delay.into(), ..Shared::default() });
        let encoder = Encoder { preamble, batches, shared: shared.clone(), waker: waker.clone() };
        let thread = process::spawn("snapshot", move || {
            _ = report.send(sink(encoder));
            waker.wake();
        });
        thread.inspect_err(|_| keyspace.abandon_snapshot(id))?;
        Ok(Self {
            source: Some((id, sender)),
            shared,
            outcome,
            started: Instant::now(),
            key_count: keyspace.key_count(),
        })
    }

    pub fn set_key_delay(&self, setting: i32) {
        self.shared.key_delay.store(setting, Relaxed);
    }

    pub fn written_keys(&self) -> usize {
        self.shared.written_entries.load(Relaxed)
    }

    /// Whether [`Self::poll`] would move the cursor.
    pub fn has_work(&self) -> bool {
        self.source.is_some() && self.shared.waiting_entries.load(Relaxed) < WAITING_ENTRIES
    }

    /// Call it every turn until it gives the outcome.
    pub fn poll(&mut self, keyspace: &mut Keyspace) -> Option<io::Result<()>> {
        self.hand_over(keyspace);
        self.outcome.try_recv().ok().inspect(|_| self.cancel(keyspace))
    }

    /// Holds up the executor until the end.
    pub fn finish(mut self, keyspace: &mut Keyspace) -> io::Result<()> {
        loop {
            self.hand_over(keyspace);
            let pause = if self.has_work() { Duration::ZERO } else { Duration::from_micros(200) };
            if let Ok(outcome) = self.outcome.recv_timeout(pause) {
                self.cancel(keyspace);
                return outcome;
            }
        }
    }

    /// Makes the sink fail with `Interrupted`, unless it has all it needs already.
    pub fn cancel(&mut self, keyspace: &mut Keyspace) {
        self.shared.is_cancelled.store(true, Relaxed);
        if let Some((id, _)) = self.source.take() {
            keyspace.abandon_snapshot(id);
        }
    }

    fn hand_over(&mut self, keyspace: &mut Keyspace) {
        let budget = if self.has_work() { BATCH_ENTRIES } else { 0 };
        let Some((id, sender)) = &self.source else { return };
        let mut batch = Vec::new();
        let progress = keyspace.advance_snapshot(*id, budget, &mut batch);
        if !batch.is_empty() {
            self.shared.waiting_entries.fetch_add(batch.len(), Relaxed);
            // A thread that has ended reports why through its outcome.
            _ = sender.send(batch);
        }
        if progress == Progress::Done {
            self.source = None;
        }
    }
}

/// The oldest version that holds the data, so that people can go back to an older server.
fn rdb_version(keyspace: &mut Keyspace) -> Version {
    if keyspace.has_field_expiries() { Version::V12 } else { Version::V10 }
}

impl Preamble {
    fn new(engine: &mut Engine, replication: Option<ReplicationPoint>) -> Self {
        let version = rdb_version(&mut engine.data.keyspace);
        let (config, keyspace, now_ms) = (&engine.config, &engine.data.keyspace, engine.clock.now_ms());
        let mut aux = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (now_ms / 1000).to_string()),
            ("used-mem", engine.memory.used_bytes().to_string()),
        ];
        aux.extend(replication.iter().flat_map(ReplicationPoint::aux_fields));
        let sizes = keyspace.databases().iter().enumerate().map(|(index, db)| (index, db.len(), db.volatile_len()));
        let policy = config.maxmemory_policy;
        let tracks_usage =
            policy.counts_frequency() || matches!(policy, EvictionPolicy::AllKeysLru | EvictionPolicy::VolatileLru);
        Self {
            options: WriteOptions { version, compression: config.rdbcompression, checksum: config.rdbchecksum },
            aux,
            libraries: engine.scripts.libraries.sources().cloned().collect(),
            sizes: sizes.filter(|size| size.1 > 0).collect(),
            usage: tracks_usage.then(|| (config.into(), now_ms)),
        }
    }
}

impl Encoder {
    /// Writes the whole file, and gives the output back.
    pub fn write_to<W: Write>(self, output: W) -> io::Result<W> {
        let Self { preamble, batches, shared, waker } = self;
        let check_cancelled = || if shared.is_cancelled.load(Relaxed) { Err(ErrorKind::Interrupted) } else { Ok(()) };
        let mut writer = Writer::new(output, preamble.options);
        for (name, value) in &preamble.aux {
            writer.aux(name.as_bytes(), value.as_bytes())?;
        }
        preamble.libraries.iter().try_for_each(|source| writer.function(source))?;
        for &(db, keys, volatile_keys) in &preamble.sizes {
            writer.select_db(db);
            writer.size_hint(keys, volatile_keys);
        }
        for batch in batches {
            let count = batch.len();
            for Record { db, entry } in batch {
                check_cancelled()?;
                super::rest_after_key(|| shared.key_delay.load(Relaxed), &shared.is_cancelled);
                writer.select_db(db);
                let usage = preamble.usage.map(|(rules, now_ms)| rules.export(entry.access(), now_ms));
                writer.entry(entry.key(), entry.value(), entry.expires_at_ms(), usage)?;
            }
            shared.written_entries.fetch_add(count, Relaxed);
            if shared.waiting_entries.fetch_sub(count, Relaxed) >= WAITING_ENTRIES {
                waker.wake();
            }
        }
        check_cancelled()?;
        writer.finish()
    }
}
