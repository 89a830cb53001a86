//! Removing expired keys that nobody asks for.
//!
//! The work is done in short slices. While a slice ends with keys left, the next follows after at
//! most a millisecond of other work, so a mass expiry is quick and still delays no request much.

use std::time::Duration;

use crate::Engine;

/// The length of a slice at `active-expire-effort 1`.
const SLICE: Duration = Duration::from_micros(300);

/// Removes the keys that a writable replica's own clients gave a time.
fn remove_own_expired(engine: &mut Engine) {
    const MAX_KEYS: usize = 1000;
    let now_ms = engine.clock.now_ms();
    if engine.data.own_expiries.is_empty() || engine.pauses.scope().is_some() || !engine.data.sweeps_expired {
        return;
    }
    let due: Vec<_> = engine.data.own_expiries.extract_if(..(now_ms, 0, Vec::new()), |_| true).take(MAX_KEYS).collect();
    engine.data.is_behind_on_expiry = due.len() == MAX_KEYS;
    for (_, index, key) in due {
        // Looking a key up for a write removes it if its time has passed.
        engine.own_db(index).write(&key);
    }
    engine.finish_changes();
}

pub(crate) fn remove_expired(engine: &mut Engine) {
    engine.data.is_behind_on_expiry = false;
    remove_own_expired(engine);
    if !engine.may_sweep() {
        return;
    }
    let started = engine.clock.present();
    let now_ms = engine.clock.now_ms();
    let budget = SLICE * engine.config.active_expire_effort;
    let mut due = Vec::new();
    while engine.data.next_swept_db < engine.data.keyspace.databases().len() {
        let index = engine.data.next_swept_db;
        if !engine.data.keyspace.sweep_expired(index, now_ms, |entry| due.push(entry.key().to_vec())) {
            engine.data.next_swept_db += 1;
            continue;
        }
        let mut db = engine.own_db(index);
        due.drain(..).for_each(|key| db.expire(&key));
        if engine.clock.since(started) > budget {
            engine.data.is_behind_on_expiry = true;
            engine.data.counters.expiry_budget_hits += 1;
            break;
        }
    }
    if !engine.data.is_behind_on_expiry {
        engine.data.next_swept_db = 0;
    }
    engine.data.is_behind_on_expiry |= super::field_expiry::remove_expired_fields(engine, budget);
    engine.finish_changes();
    let elapsed = engine.clock.since(started);
    engine.data.counters.expiry_time += elapsed;
    crate::stats::record_latency(engine, "expire-cycle", elapsed);
}
