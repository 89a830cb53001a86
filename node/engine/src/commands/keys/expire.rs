//! Keys' expiry times.

use crate::prelude::*;
use crate::table::DataHandler;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

use TimeUnit::*;

impl TimeUnit {
    /// Takes `EX`, `PX`, `EXAT` or `PXAT`.
    pub fn of_option(word: &[u8]) -> Option<Self> {
        match word {
            b"EX" => Some(Seconds),
            b"PX" => Some(Milliseconds),
            b"EXAT" => Some(UnixSeconds),
            b"PXAT" => Some(UnixMilliseconds),
            _ => None,
        }
    }

    /// `None` on overflow.
    pub fn to_unix_ms(self, amount: i64, now_ms: i64) -> Option<i64> {
        let ms = if matches!(self, Seconds | UnixSeconds) { amount.checked_mul(1000)? } else { amount };
        if matches!(self, Seconds | Milliseconds) { ms.checked_add(now_ms) } else { Some(ms) }
    }

    fn express(self, at_ms: i64, now_ms: i64) -> i64 {
        let ms = if matches!(self, Seconds | Milliseconds) { at_ms.saturating_sub(now_ms) } else { at_ms }.max(0);
        if matches!(self, Seconds | UnixSeconds) { ms.saturating_add(500) / 1000 } else { ms }
    }
}

pub(super) fn commands() -> Vec<Spec> {
    let setter = |name, handler: DataHandler| Spec::data(name, -3, WRITE | FAST, handler).key(1, RW | UPDATE);
    let getter = |name, handler: DataHandler| Spec::data(name, 2, READONLY | FAST, handler).key(1, RO | ACCESS);
    vec![
        setter("expire", |db, args, reply| expire(db, args, Seconds, reply))
            .doc("key seconds [NX|XX|GT|LT]", "Makes a key expire after some seconds."),
        setter("pexpire", |db, args, reply| expire(db, args, Milliseconds, reply))
            .doc("key milliseconds [NX|XX|GT|LT]", "Makes a key expire after some milliseconds."),
        setter("expireat", |db, args, reply| expire(db, args, UnixSeconds, reply))
            .doc("key unix-time-seconds [NX|XX|GT|LT]", "Makes a key expire at a time in seconds."),
        setter("pexpireat", |db, args, reply| expire(db, args, UnixMilliseconds, reply))
            .doc("key unix-time-milliseconds [NX|XX|GT|LT]", "Makes a key expire at a time in milliseconds."),
        getter("ttl", |db, args, reply| ttl(db, args, Seconds, reply))
            .tips(&["nondeterministic_output"])
            .doc("key", "Returns the seconds until a key expires."),
        getter("pttl", |db, args, reply| ttl(db, args, Milliseconds, reply))
            .tips(&["nondeterministic_output"])
            .doc("key", "Returns the milliseconds until a key expires."),
        getter("expiretime", |db, args, reply| ttl(db, args, UnixSeconds, reply))
            .doc("key", "Returns a key's expiry time in seconds."),
        getter("pexpiretime", |db, args, reply| ttl(db, args, UnixMilliseconds, reply))
            .doc("key", "Returns a key's expiry time in milliseconds."),
        Spec::data("persist", 2, WRITE | FAST, persist)
            .key(1, RW | UPDATE)
            .doc("key", "Takes away a key's expiry time."),
    ]
}

/// Gives an existing key a time, or deletes it if that has passed. Replicas get the absolute time.
pub(crate) fn expire_at(db: &mut Db, key: &[u8], at_ms: i64) {
    if db.is_past(at_ms) {
        db.expire_now(key);
    } else {
        db.set_expiry(key, Some(at_ms));
        db.changed(key, Events::GENERIC, "expire", 1);
        db.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(at_ms).as_bytes()]);
    }
}

/// Returns whether the key had a time.
pub(crate) fn persist_key(db: &mut Db, key: &[u8]) -> bool {
    let had_time = db.write(key).is_some_and(|entry| entry.expires_at_ms().is_some());
    if had_time {
        db.set_expiry(key, None);
        db.changed(key, Events::GENERIC, "persist", 1);
    }
    had_time
}

fn expire(db: &mut Db, args: Args, unit: TimeUnit, reply: &mut Replies) -> Outcome {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for word in &args[3..] {
        match &*keyword(word) {
            b"NX" => nx = true,
            b"XX" => xx = true,
            b"GT" => gt = true,
            b"LT" => lt = true,
            _ => return Err(error!("ERR Unsupported option {}", args::shown(word))),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
    }
    let at_ms = unit.to_unix_ms(args::integer(args[2])?, db.now_ms());
    let name = ["expire", "pexpire", "expireat", "pexpireat"][unit as usize];
    let at_ms = at_ms.ok_or_else(|| error!("ERR invalid expire time in '{name}' command"))?;
    let is_allowed = db.write(args[1]).is_some_and(|entry| match entry.expires_at_ms() {
        Some(old_ms) => !nx && (!gt || at_ms > old_ms) && (!lt || at_ms < old_ms),
        None => !xx && !gt,
    });
    if is_allowed {
        expire_at(db, args[1], at_ms);
    }
    reply.integer(is_allowed.into());
    Ok(())
}

fn ttl(db: &mut Db, args: Args, unit: TimeUnit, reply: &mut Replies) -> Outcome {
    let now_ms = db.now_ms();
    reply.integer(
        db.peek(args[1]).map_or(-2, |entry| entry.expires_at_ms().map_or(-1, |at_ms| unit.express(at_ms, now_ms))),
    );
    Ok(())
}

fn persist(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.integer(persist_key(db, args[1]).into());
    Ok(())
}
