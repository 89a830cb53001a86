//! The hook for changed keys misses nothing. Random commands of every type, with bad arguments too, are mixed
//! with expiry, eviction, flushes, loads and lost slots. After each step, a mirror that hears only the hook
//! must equal the keyspace. `KEYFLEET_SEEDS` sets how many seeds run, if more than the default.

mod bare;
mod families;
#[allow(dead_code, reason = "the comparison with Redis uses the rest")]
#[path = "../differential/generate.rs"]
mod generate;
mod mirror;
#[allow(dead_code, reason = "the comparison with Redis uses the rest")]
#[path = "../differential/templates.rs"]
mod templates;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use keyfleet_config::{Config, EvictionPolicy};
use keyfleet_engine::prelude::*;
use keyfleet_rdb::WriteOptions;
use keyfleet_store::Keyspace;

use crate::bare::{Alone, Machine};
use crate::families::{ANY_TYPE, FAMILIES, WHOLE_DATABASES};
use crate::mirror::Mirror;
use crate::templates::Family;

const DEFAULT_SEEDS: u64 = 70;
const STEPS_PER_SEED: usize = 2000;
const DATABASES: usize = 2;
const MAX_MEMORY_BYTES: usize = 1 << 30;

struct Run {
    engine: Engine,
    machine: Arc<Machine>,
    rng: Rng,
    /// The second runs commands while the first waits for a key.
    clients: [ClientId; 2],
    /// An earlier state of the keyspace, to be loaded.
    saved: Keyspace,
    /// The commands and events that have changed something.
    effective: BTreeSet<String>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut config = Config::default();
        config.cluster_enabled = rng.u8(..3) == 0;
        config.databases = DATABASES;
        config.maxmemory = MAX_MEMORY_BYTES as u64;
        config.maxmemory_policy = EvictionPolicy::AllKeysRandom;
        config.save = Default::default();
        let (mut engine, machine) = bare::start(seed, config);
        let clients = [bare::connect(&mut engine), bare::connect(&mut engine)];
        let saved = engine.keyspace().empty_twin();
        Self { engine, machine, rng, clients, saved, effective: BTreeSet::new() }
    }

    /// Returns what it did.
    fn step(&mut self, family: &Family) -> String {
        match self.rng.u32(..1000) {
            0..3 => self.send_one_of(&WHOLE_DATABASES),
            3..6 => self.evict(),
            6..12 => self.save_or_load(),
            12..20 if self.engine.config().cluster_enabled => self.lose_slot(),
            12..30 => self.restore(),
            30..90 => self.pass_time(),
            90..200 => self.send_one_of(&ANY_TYPE),
            _ => self.send_one_of(family),
        }
    }

    fn send_one_of(&mut self, family: &Family) -> String {
        let words = generate::request(family, &mut self.rng).words;
        self.send(&words.iter().map(String::as_bytes).collect::<Vec<_>>());
        words.join(" ")
    }

    fn send(&mut self, words: &[&[u8]]) {
        let is_free = |id: &ClientId| self.engine.clients()[*id].suspension.is_none();
        let client = self.clients.into_iter().find(is_free).unwrap_or_else(|| {
            self.engine.disconnect(self.clients[1]);
            self.clients[1] = bare::connect(&mut self.engine);
            self.clients[1]
        });
        let changes = self.engine.change_count();
        self.engine.execute(&mut Alone, client, words);
        self.note(&String::from_utf8_lossy(words[0]), self.engine.change_count() > changes);
        self.engine.run_timers(&mut Alone);
    }

    fn restore(&mut self) -> String {
        let payload = keyfleet_rdb::dump(Value::String(b"restored"[..].into()), WriteOptions::default());
        let name = if self.rng.bool() { "RESTORE" } else { "RESTORE-ASKING" };
        self.send(&[name.as_bytes(), b"k2", b"100", &payload, b"REPLACE"]);
        name.into()
    }

    /// Keys and fields whose time has passed are left for a command to find, or are searched for.
    fn pass_time(&mut self) -> String {
        self.machine.elapsed_ms.fetch_add(self.rng.u64(..100), Relaxed);
        self.engine.clock_mut().synchronise();
        if self.rng.bool() {
            let before = [self.engine.key_counters().expired, self.engine.key_counters().expired_fields];
            self.engine.run_cron();
            self.note("expiry", self.engine.key_counters().expired > before[0]);
            self.note("field expiry", self.engine.key_counters().expired_fields > before[1]);
        }
        "time has passed".into()
    }

    fn evict(&mut self) -> String {
        self.machine.used_bytes.store(2 * MAX_MEMORY_BYTES, Relaxed);
        self.send(&[b"SET", b"k0", b"more"]);
        self.machine.used_bytes.store(0, Relaxed);
        self.note("eviction", self.engine.key_counters().evicted > 0);
        "eviction".into()
    }

    fn save_or_load(&mut self) -> String {
        let saved = std::mem::replace(&mut self.saved, copy_of(self.engine.keyspace()));
        let has_keys = saved.key_count() > 0;
        let name = if self.rng.bool() {
            self.engine.replace_data(saved, &[]);
            "load"
        } else {
            self.engine.merge_data(&saved, &[], true).unwrap();
            "merge"
        };
        self.note(name, has_keys);
        name.into()
    }

    fn lose_slot(&mut self) -> String {
        let slot = keyfleet_cluster::key_slot(format!("k{}", self.rng.u8(..3)).as_bytes());
        self.engine.withhold_slots(vec![slot]);
        let dropped = self.engine.drop_slot_keys(slot, usize::MAX);
        self.engine.withhold_slots(Vec::new());
        self.note("lost slot", dropped > 0);
        format!("the loss of slot {slot}")
    }

    fn note(&mut self, name: &str, has_changed_something: bool) {
        if has_changed_something {
            self.effective.insert(name.to_lowercase());
        }
    }
}

fn copy_of(keyspace: &Keyspace) -> Keyspace {
    let mut copy = keyspace.empty_twin();
    for (db, database) in keyspace.databases().iter().enumerate() {
        for entry in database.iter() {
            copy.insert(db, copy.key(entry.key()), entry.clone());
        }
    }
    copy
}

#[test]
fn a_quiet_write_reaches_listeners_but_breaks_no_watch() {
    let mut run = Run::new(0);
    let mirror = Mirror::default();
    run.engine.add_listener(Box::new(mirror.clone()));
    for (line, breaks_watch) in [("WATCH k0", false), ("XGROUP CREATE k0 g 0 MKSTREAM", false), ("XADD k0 * a b", true)]
    {
        run.send(&line.split(' ').map(str::as_bytes).collect::<Vec<_>>());
        mirror.assert_equals(run.engine.keyspace(), line);
        assert_eq!(
            run.engine.clients()[run.clients[0]].flags.contains(ClientFlags::WATCH_BROKEN),
            breaks_watch,
            "{line}"
        );
    }
}

#[test]
fn a_mirror_that_hears_only_the_hook_stays_equal_to_the_keyspace() {
    let seeds = std::env::var("KEYFLEET_SEEDS").map_or(DEFAULT_SEEDS, |count| count.parse().unwrap());
    let events = ["expiry", "field expiry", "eviction", "load", "merge", "lost slot"];
    let mut untried: BTreeSet<String> = events.map(String::from).into();
    let (engine, _) = bare::start(0, Config::default());
    let writers = engine.table().named().filter(|(_, command)| command.flags.contains(WRITE));
    untried.extend(writers.map(|(_, command)| command.name.to_owned()));

    for seed in 0..seeds.max(DEFAULT_SEEDS) {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        let mirror = Mirror::default();
        run.engine.add_listener(Box::new(mirror.clone()));
        let family = &FAMILIES[seed as usize % FAMILIES.len()];
        for _ in 0..STEPS_PER_SEED {
            let step = run.step(family);
            mirror.assert_equals(run.engine.keyspace(), &step);
        }
        untried.retain(|name| !run.effective.contains(name));
    }
    assert!(untried.is_empty(), "these never changed a key, so add templates for them: {untried:?}");
}
