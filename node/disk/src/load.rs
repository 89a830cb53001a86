//! Reading RDB bytes into a keyspace of their own. It needs nothing of the executor, which takes
//! the result in one step, and only if the whole file was good.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use anyhow::{Context, ensure};
use keyfleet_engine::Engine;
use keyfleet_engine::data::usage::UsageRules;
use keyfleet_engine::scripts::Libraries;
use keyfleet_platform::Platform;
use keyfleet_position::{Position, ReplicationPoint, is_history_id};
use keyfleet_rdb::{LoadedEntry, LoadedValue, Reader, Record};
use keyfleet_store::types::Limits;
use keyfleet_store::{Keyspace, OwnedValue};

const READ_BUFFER_BYTES: usize = 256 * 1024;
/// A key waits for this many more to be read, while its bucket is fetched into the cache.
const WAITING_KEYS: usize = 16;
/// A table grows towards the size that the file claims by no more than this factor at a time.
const MAX_RESERVE_FACTOR: usize = 64;

/// Shared with the thread that loads.
#[derive(Default)]
pub struct LoadProgress {
    pub total_bytes: AtomicU64,
    pub loaded_bytes: AtomicU64,
    pub is_cancelled: AtomicBool,
}

pub struct Loaded {
    pub keyspace: Keyspace,
    /// The source code of the function libraries, which is known to load.
    pub libraries: Vec<Vec<u8>>,
    pub replication: Option<ReplicationPoint>,
    pub expired_keys: u64,
}

pub struct Loader {
    loaded: Loaded,
    limits: Limits,
    module_types: &'static [keyfleet_rdb::ModuleType],
    usage: UsageRules,
    now_ms: i64,
    /// A replica leaves expiry to its primary, and a primary must tell its replicas of each.
    keeps_expired: bool,
    db: usize,
    /// Each with the offset of its end.
    waiting: VecDeque<(LoadedEntry, u64)>,
    /// By database.
    claimed_keys: Vec<usize>,
    key_delay: i32,
    read_keys: usize,
    platform: Platform,
    pub progress: Arc<LoadProgress>,
}

impl Loader {
    pub fn new(engine: &Engine, platform: &Platform) -> Self {
        Self {
            loaded: Loaded {
                keyspace: engine.keyspace().empty_twin(),
                libraries: Vec::new(),
                replication: None,
                expired_keys: 0,
            },
            limits: engine.load_rules().limits,
            module_types: engine.load_rules().module_types,
            usage: (engine.config()).into(),
            now_ms: engine.clock().now_ms(),
            keeps_expired: engine.conditions().is_replica(),
            db: 0,
            waiting: VecDeque::new(),
            claimed_keys: vec![0; engine.keyspace().databases().len()],
            key_delay: engine.config().key_load_delay,
            read_keys: 0,
            platform: platform.clone(),
            progress: Arc::default(),
        }
    }

    /// For data that later commands were run on, which may have given a key a longer life.
    pub fn keeping_expired(self) -> Self {
        Self { keeps_expired: true, ..self }
    }

    pub fn load(self, source: impl Read) -> anyhow::Result<Loaded> {
        self.load_from(&mut BufReader::with_capacity(READ_BUFFER_BYTES, source))
    }

    /// Takes no byte beyond the end of the RDB data.
    pub fn load_from(mut self, source: &mut impl BufRead) -> anyhow::Result<Loaded> {
        let mut reader = Reader::new(source, self.limits, self.module_types)?;
        let mut id = None;
        let mut offset = None;
        let mut stream_db = 0;
        let mut position = None;
        while let Some(record) = reader.next_record()? {
            let at = reader.offset();
            match record {
                Record::Entry(entry) => {
                    let keyspace = &self.loaded.keyspace;
                    keyspace.database(self.db).prefetch_bucket(keyspace.key(&entry.key).place());
                    self.waiting.push_back((entry, at));
                    self.add_waiting(WAITING_KEYS)?;
                }
                Record::SelectDb(db) => {
                    self.add_waiting(0)?;
                    self.db = self.database(db)?;
                }
                Record::Aux { key, value } => match (&key[..], String::from_utf8_lossy(&value)) {
                    (b"repl-id", text) if is_history_id(&text) => {
                        id = Some(text.into_owned());
                        self.keeps_expired = true;
                    }
                    (b"repl-offset", text) => {
                        offset = text.parse::<i64>().ok().and_then(|offset| offset.try_into().ok())
                    }
                    (b"keyfleet-position", text) => position = Position::parse(&text),
                    (b"repl-stream-db", text) => stream_db = self.database(text.parse().unwrap_or(0))?,
                    _ => {}
                },
                Record::Function(source) => self.loaded.libraries.push(source),
                Record::Skipped(what) => tracing::warn!("The RDB data has {what}, which is not loaded"),
                Record::SizeHint { keys, .. } => self.claimed_keys[self.db] = keys as usize,
            }
            self.progress.loaded_bytes.store(at, Relaxed);
            ensure!(!self.progress.is_cancelled.load(Relaxed), "the load was cancelled");
        }
        self.add_waiting(0)?;
        self.loaded.keyspace.trim();
        Libraries::check(&self.loaded.libraries).context("a function library does not load")?;
        self.loaded.replication = id.zip(offset).map(|(id, offset)| {
            let position = position.unwrap_or_else(|| Position::in_history(&id, offset));
            ReplicationPoint { id, offset, db: stream_db, position }
        });
        Ok(self.loaded)
    }

    fn database(&self, index: u64) -> anyhow::Result<usize> {
        let count = self.loaded.keyspace.databases().len();
        ensure!(
            index < count as u64,
            "the data uses database {index}, and this node has {count}: raise `databases`, outside a cluster"
        );
        Ok(index as usize)
    }

    fn add_waiting(&mut self, kept: usize) -> anyhow::Result<()> {
        while self.waiting.len() > kept
            && let Some((entry, at)) = self.waiting.pop_front()
        {
            self.add(entry).with_context(|| format!("at offset {at}"))?;
            let keys = self.loaded.keyspace.database(self.db).len();
            if keys.is_power_of_two() {
                self.loaded.keyspace.reserve(self.db, self.claimed_keys[self.db].min(keys * MAX_RESERVE_FACTOR));
            }
        }
        Ok(())
    }

    fn add(&mut self, LoadedEntry { key, value, expires_at_ms, usage }: LoadedEntry) -> anyhow::Result<()> {
        self.read_keys += 1;
        crate::key_delay::rest_after_key(
            &self.platform,
            self.read_keys,
            || self.key_delay,
            &self.progress.is_cancelled,
        );
        if !self.keeps_expired && expires_at_ms.is_some_and(|at_ms| at_ms < self.now_ms) {
            self.loaded.expired_keys += 1;
            return Ok(());
        }
        let (keyspace, access) = (&mut self.loaded.keyspace, self.usage.import(usage, self.now_ms));
        let place = keyspace.key(&key);
        let old = match value {
            LoadedValue::String(string) => {
                keyspace.set(self.db, place, OwnedValue::String(&string), expires_at_ms, access)
            }
            LoadedValue::Object(object) => {
                keyspace.set(self.db, place, OwnedValue::Object(object), expires_at_ms, access)
            }
        };
        ensure!(old.is_none(), "the key \"{}\" appears twice", keyfleet_engine::args::shown(&key).escape_debug());
        Ok(())
    }
}
