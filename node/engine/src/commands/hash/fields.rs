//! Reading and writing fields.

use keyfleet_resp::parse_integer;
use keyfleet_store::types::Hash;
use keyfleet_store::types::hash::Field;

use super::times::propagate_time;
use super::view::{is_visible, prepare_read, read_hash, write_hash, write_or_create_hash};
use crate::commands::collection::{self, report_removal};
use crate::commands::sampling::{Population, Sample};
use crate::commands::scan::ScanKind;
use crate::long_double::LongDouble;
use crate::prelude::*;

/// Returns how many of the fields are new.
fn set_pairs(db: &mut Db, args: Args, command: &str) -> Outcome<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let limit = db.limits().hash;
    let hash = write_or_create_hash(db, args[1])?;
    let added = pairs.iter().filter(|[name, value]| hash.insert(Field::new(name, value), limit)).count();
    db.changed(args[1], Events::HASH, "hset", pairs.len());
    Ok(added)
}

pub fn hset(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(set_pairs(db, args, "hset")?);
    Ok(())
}

pub fn hmset(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    set_pairs(db, args, "hmset").map(|_| reply.ok())
}

pub fn hsetnx(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let is_taken = write_hash(db, args[1])?.is_some_and(|hash| hash.get(args[2]).is_some());
    reply.count(if is_taken { 0 } else { set_pairs(db, args, "hsetnx")? });
    Ok(())
}

/// Replaces a value with what `next` makes of it. Returns that, and the expiry time that it keeps.
/// A field that is missing counts as "0", on which `next` must not fail.
fn update<T: AsRef<[u8]>>(
    db: &mut Db,
    args: Args,
    next: impl FnOnce(&[u8]) -> Outcome<T>,
) -> Outcome<(T, Option<i64>)> {
    let limit = db.limits().hash;
    let hash = write_or_create_hash(db, args[1])?;
    let Field { value, expires_at_ms, .. } = hash.get(args[2]).unwrap_or(Field::new(args[2], b"0"));
    let text = next(value)?;
    hash.insert(Field { name: args[2], value: text.as_ref(), expires_at_ms }, limit);
    Ok((text, expires_at_ms))
}

pub fn hincrby(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (increment, mut digits, mut sum) = (args::integer(args[3])?, itoa::Buffer::new(), 0);
    update(db, args, |old| {
        let old = parse_integer(old).ok_or(Error::new("ERR hash value is not an integer"))?;
        sum = old.checked_add(increment).ok_or(Error::OVERFLOW)?;
        Ok(digits.format(sum))
    })?;
    db.changed(args[1], Events::HASH, "hincrby", 1);
    reply.integer(sum);
    Ok(())
}

pub fn hincrbyfloat(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let increment = LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let (text, expires_at_ms) = update(db, args, |old| {
        let sum = LongDouble::parse(old).ok_or(Error::new("ERR hash value is not a float"))?.checked_add(increment);
        Ok(sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_text())
    })?;
    db.changed(args[1], Events::HASH, "hincrbyfloat", 1);
    // A replica's arithmetic might round another way.
    db.propagate(&[b"HSET", args[1], args[2], text.as_bytes()]);
    if expires_at_ms.is_some() {
        propagate_time(db, args[1], expires_at_ms, &args[2..3]);
    }
    reply.bulk(text);
    Ok(())
}

pub fn hdel(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let Some(hash) = write_hash(db, args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let removed = args[2..].iter().filter(|name| hash.remove(name)).count();
    let is_empty = hash.is_empty();
    report_removal(db, args[1], Events::HASH, "hdel", removed, is_empty);
    reply.count(removed);
    Ok(())
}

#[inline]
fn read_value<'a>(db: &'a mut Db, args: Args) -> Outcome<Option<&'a [u8]>> {
    Ok(read_hash(db, args[1])?.and_then(|hash| hash.get(args[2])).map(|field| field.value))
}

pub fn hget(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.bulk_or_null(read_value(db, args)?);
    Ok(())
}

pub fn hexists(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.integer(read_value(db, args)?.is_some().into());
    Ok(())
}

pub fn hstrlen(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(read_value(db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

pub fn hmget(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let hash = read_hash(db, args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|name| reply.bulk_or_null(hash.and_then(|hash| Some(hash.get(name)?.value))));
    Ok(())
}

pub fn hlen(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(read_hash(db, args[1])?.map_or(0, |hash| hash.len()));
    Ok(())
}

pub fn hgetall(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let Some(hash) = read_hash(db, args[1])? else {
        reply.map(0);
        return Ok(());
    };
    reply.map(hash.len());
    hash.all().for_each(|field| {
        reply.bulk(field.name);
        reply.bulk(field.value);
    });
    Ok(())
}

pub fn list(db: &mut Db, args: Args, part: fn(Field<'_>) -> &[u8], reply: &mut Replies) -> Outcome {
    let Some(hash) = read_hash(db, args[1])? else {
        reply.array(0);
        return Ok(());
    };
    reply.array(hash.len());
    hash.all().for_each(|field| reply.bulk(part(field)));
    Ok(())
}

pub fn hrandfield(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    Sample::parse(db, &args[2..], Some("WITHVALUES"))?.reply(read_hash(db, args[1])?, reply)
}

pub fn hscan(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let hidden_before_ms = prepare_read(db, args[1]);
    collection::scan(db, args, ScanKind::Hash, reply, |hash: &Hash, cursor, page| {
        hash.scan(cursor, |field| {
            if is_visible(&field, hidden_before_ms) {
                page.offer(field.name, Some(field.value));
            }
        })
    })
}
