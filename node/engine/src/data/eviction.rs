//! Staying under `maxmemory`. Keys are sampled, and the best candidates so far are kept in a small
//! pool, which comes close to true LRU or LFU without a list through all keys.

use std::time::{Duration, Instant};

use keyfleet_config::EvictionPolicy;
use keyfleet_store::Entry;

use super::Dataset;
use super::retention::WhenFull;
use super::usage::{UsageRules, idle_ms};
use crate::Engine;

const POOL_SIZE: usize = 16;
const KEYS_BETWEEN_CLOCK_READS: u64 = 16;

struct Candidate {
    /// The highest goes first.
    score: u64,
    db: usize,
    key: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// Sorted by score.
    candidates: Vec<Candidate>,
    /// Evicting fills the pool, so what its keys take must not cause more.
    pub key_bytes: usize,
}

/// Evicts as far as the policy and the time allow. Returns false if memory cannot be freed.
pub fn make_room(engine: &mut Engine) -> bool {
    engine.memory.is_evicting = false;
    engine.count_held_bytes();
    if !engine.obeys_maxmemory() || !engine.is_over_limit() {
        if let Some(since) = engine.memory.over_limit_since.take() {
            engine.memory.time_over_limit += engine.clock.since(since);
        }
        return true;
    }
    engine.memory.over_limit_since.get_or_insert(engine.clock.now());
    match engine.when_full() {
        WhenFull::RefuseWrites => return false,
        WhenFull::Wait => return true,
        WhenFull::Evict => {}
    }
    let started = engine.clock.present();
    let has_room = evict(engine, started);
    engine.finish_changes();
    crate::stats::record_latency(engine, "eviction-cycle", engine.clock.since(started));
    has_room
}

fn evict(engine: &mut Engine, started: Instant) -> bool {
    let budget = match engine.config.maxmemory_eviction_tenacity {
        tenacity @ ..=10 => Duration::from_micros(50) * tenacity,
        tenacity @ ..100 => Duration::from_micros(500).mul_f64(1.15_f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    };
    while engine.is_over_limit() {
        let chosen = choose(engine);
        let pool = &mut engine.memory.pool;
        pool.key_bytes = pool.candidates.iter().map(|candidate| candidate.key.len()).sum();
        let Some((index, key)) = chosen else {
            return engine.data.reaper.pending() > 0;
        };
        // A large value is freed here, not in the background, or too many keys would follow it.
        drop(engine.own_db(index).evict(&key));
        engine.data.counters.evicted += 1;
        if engine.data.counters.evicted.is_multiple_of(KEYS_BETWEEN_CLOCK_READS) && engine.clock.since(started) > budget
        {
            engine.memory.is_evicting = true;
            break;
        }
    }
    true
}

fn choose(engine: &mut Engine) -> Option<(usize, Vec<u8>)> {
    let Engine { data: Dataset { keyspace, rng, .. }, memory, config, clock, .. } = engine;
    let pool = &mut memory.pool.candidates;
    let (policy, now_ms, rules) = (config.maxmemory_policy, clock.now_ms(), UsageRules::from(&*config));
    let is_random = matches!(policy, EvictionPolicy::AllKeysRandom | EvictionPolicy::VolatileRandom);
    let mut scores = rng.fork();
    let mut score = |entry: &Entry| match policy {
        _ if is_random => scores.u64(..),
        EvictionPolicy::VolatileTtl => u64::MAX - entry.expires_at_ms().unwrap_or(0).max(0) as u64,
        _ if policy.counts_frequency() => u64::from(u8::MAX - rules.frequency(entry.access(), now_ms)),
        _ => idle_ms(entry.access(), now_ms),
    };
    for db in 0..keyspace.databases().len() {
        let offer = |entry: &Entry| add_candidate(pool, score(entry), db, entry.key());
        if policy.is_volatile_only() {
            keyspace.sample_volatile(db, rng, config.maxmemory_samples, offer);
        } else if is_random {
            keyspace.database(db).random(rng).into_iter().for_each(offer);
        } else {
            keyspace.database(db).sample(rng, config.maxmemory_samples, offer);
        }
    }
    let was_empty = pool.is_empty();
    while let Some(Candidate { db, key, .. }) = pool.pop() {
        // Its slot may have been withheld since it was sampled.
        let (database, place) = (keyspace.database(db), keyspace.key(&key));
        let entry = database.get(place).filter(|_| !database.is_withheld(place.slot()));
        if entry.is_some_and(|entry| !policy.is_volatile_only() || entry.expires_at_ms().is_some()) {
            return Some((db, key));
        }
    }
    // Candidates that are gone may have kept every new sample out of the pool.
    if was_empty { None } else { choose(engine) }
}

fn add_candidate(pool: &mut Vec<Candidate>, score: u64, db: usize, key: &[u8]) {
    let place = pool.partition_point(|candidate| candidate.score < score);
    if pool.len() < POOL_SIZE || place > 0 {
        pool.insert(place, Candidate { score, db, key: key.to_vec() });
        if pool.len() > POOL_SIZE {
            pool.remove(0);
        }
    }
}
