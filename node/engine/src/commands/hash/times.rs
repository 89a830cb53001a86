//! The expiry times of fields. Replicas get absolute times, and HDEL for a time that has passed.

use keyfleet_store::types::Hash;
use keyfleet_store::types::hash::MAX_FIELD_EXPIRY_MS;

use super::view::{read_hash, write_hash};
use crate::commands::collection::{propagate_in_batches, report_removal};
use crate::commands::keys::TimeUnit;
use crate::prelude::*;

const NO_FIELD: i64 = -2;
const NO_TIME: i64 = -1;
const NOT_POSITIVE: &str = "ERR Number of fields must be a positive integer";

/// Takes the arguments from the word FIELDS on.
pub fn parse_names(args: Args<'_>) -> Outcome<Args<'_>> {
    parse_names_or(args, NOT_POSITIVE)
}

fn parse_names_or<'a>(args: Args<'a>, bad_count: &'static str) -> Outcome<Args<'a>> {
    match args {
        [word, count, names @ ..] if word.eq_ignore_ascii_case(b"FIELDS") => {
            let count = args::integer_or(count, 1..=i64::MAX, bad_count)?;
            let mismatch = Error::new("ERR The `numfields` parameter must match the number of arguments");
            if count as usize == names.len() { Ok(names) } else { Err(mismatch) }
        }
        _ => Err(Error::new("ERR Mandatory argument FIELDS is missing or not at the right position")),
    }
}

pub fn parse_time(arg: &[u8], unit: TimeUnit, now_ms: i64, command: &str) -> Outcome<i64> {
    let amount = args::integer(arg)?;
    if amount < 0 {
        return Err(Error::new("ERR invalid expire time, must be >= 0"));
    }
    let at_ms = unit.to_unix_ms(amount, now_ms).filter(|&at_ms| at_ms <= MAX_FIELD_EXPIRY_MS);
    at_ms.ok_or_else(|| error!("ERR invalid expire time in '{command}' command"))
}

pub fn propagate_time(db: &mut Db, key: &[u8], at_ms: Option<i64>, names: Args) {
    let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
    let head: &[&[u8]] = match at_ms {
        Some(at_ms) => &[b"HPEXPIREAT", key, time.format(at_ms).as_bytes()],
        None => &[b"HPERSIST", key],
    };
    db.propagate(&[head, &[b"FIELDS", count.format(names.len()).as_bytes()], names].concat());
}

/// What a command does to each of the fields that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Persist,
    ExpireAt(i64),
    Delete,
}

impl Change {
    pub fn expire_at(db: &Db, at_ms: i64) -> Self {
        if db.is_past(at_ms) { Self::Delete } else { Self::ExpireAt(at_ms) }
    }

    /// Returns whether that changed the hash.
    pub fn apply(self, hash: &mut Hash, name: &[u8]) -> bool {
        match self {
            Self::Persist => {
                hash.get(name).is_some_and(|field| field.expires_at_ms.is_some()) && hash.set_expiry(name, None)
            }
            Self::ExpireAt(at_ms) => hash.set_expiry(name, Some(at_ms)),
            Self::Delete => hash.remove(name),
        }
    }

    /// Reports and replicates the change to the fields that it was applied to.
    pub fn report(self, db: &mut Db, key: &[u8], names: Args) {
        match self {
            _ if names.is_empty() => {}
            Self::Persist => {
                db.changed(key, Events::HASH, "hpersist", names.len());
                propagate_time(db, key, None, names);
            }
            Self::ExpireAt(at_ms) => {
                db.note_field_expiry(key, at_ms);
                db.changed(key, Events::HASH, "hexpire", names.len());
                propagate_time(db, key, Some(at_ms), names);
            }
            Self::Delete => {
                report_removal(db, key, Events::HASH, "hdel", names.len(), true);
                propagate_in_batches(db, &[b"HDEL", key], names);
            }
        }
    }
}

/// Applies a change to each field whose time `allows` it, and replies with a code for each.
fn change_fields(
    db: &mut Db,
    key: &[u8],
    names: Args,
    change: Change,
    allows: impl Fn(Option<i64>) -> bool,
    reply: &mut Replies,
) -> Outcome {
    let (mut empty, mut changed) = (Hash::default(), Vec::new());
    let hash = db.write_as::<Hash>(key)?.unwrap_or(&mut empty);
    reply.array(names.len());
    for name in names {
        reply.integer(match hash.get(name).map(|field| allows(field.expires_at_ms)) {
            None => NO_FIELD,
            Some(false) => 0,
            Some(true) if change.apply(hash, name) => {
                changed.push(*name);
                if change == Change::Delete { 2 } else { 1 }
            }
            Some(true) => NO_TIME,
        });
    }
    change.report(db, key, &changed);
    Ok(())
}

pub fn expire(db: &mut Db, args: Args, unit: TimeUnit, reply: &mut Replies) -> Outcome {
    write_hash(db, args[1])?;
    let command = ["hexpire", "hpexpire", "hexpireat", "hpexpireat"][unit as usize];
    let at_ms = parse_time(args[2], unit, db.now_ms(), command)?;
    let condition: Option<fn(Option<i64>, i64) -> bool> = match &*keyword(args[3]) {
        b"NX" => Some(|old, _| old.is_none()),
        b"XX" => Some(|old, _| old.is_some()),
        b"GT" => Some(|old, new| old.is_some_and(|old| new > old)),
        b"LT" => Some(|old, new| old.is_none_or(|old| new < old)),
        _ => None,
    };
    let rest = &args[3 + usize::from(condition.is_some())..];
    let names = parse_names_or(rest, "ERR Parameter `numFields` should be greater than 0")?;
    let allows = |old| condition.is_none_or(|allows| allows(old, at_ms));
    change_fields(db, args[1], names, Change::expire_at(db, at_ms), allows, reply)
}

pub fn hpersist(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    write_hash(db, args[1])?;
    change_fields(db, args[1], parse_names(&args[2..])?, Change::Persist, |_| true, reply)
}

pub fn time_left(db: &mut Db, args: Args, unit: TimeUnit, reply: &mut Replies) -> Outcome {
    let origin_ms = if matches!(unit, TimeUnit::Seconds | TimeUnit::Milliseconds) { db.now_ms() } else { 0 };
    let unit_ms = if matches!(unit, TimeUnit::Seconds | TimeUnit::UnixSeconds) { 1000 } else { 1 };
    let hash = read_hash(db, args[1])?;
    let names = parse_names(&args[2..])?;
    reply.array(names.len());
    for name in names {
        reply.integer(match hash.and_then(|hash| hash.get(name)) {
            Some(field) => field.expires_at_ms.map_or(NO_TIME, |at_ms| (at_ms - origin_ms + unit_ms - 1) / unit_ms),
            None => NO_FIELD,
        });
    }
    Ok(())
}
