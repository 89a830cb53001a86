//! Strings that hold numbers.

use crate::long_double::LongDouble;
use crate::prelude::*;

/// Replaces a string with what `next` makes of it, and keeps its expiry time.
#[inline]
fn update<T: AsRef<[u8]>>(db: &mut Db, key: &[u8], next: impl FnOnce(Option<&[u8]>) -> Outcome<T>) -> Outcome<T> {
    let entry = db.write_string(key)?;
    let old = entry.as_ref().and_then(|entry| entry.string());
    // A string in pages is far too long to be a number, and fails just as an empty one does.
    let text = next(old.map(|old| old.as_slice().unwrap_or_default()))?;
    match entry {
        Some(entry) => drop(entry.set_value(OwnedValue::String(text.as_ref()))),
        None => db.put(key, OwnedValue::String(text.as_ref()), None),
    }
    Ok(text)
}

pub(super) fn add(db: &mut Db, key: &[u8], increment: i64, reply: &mut Replies) -> Outcome {
    let (mut digits, mut sum) = (itoa::Buffer::new(), 0);
    update(db, key, |old| {
        sum = old.map_or(Ok(0), args::integer)?.checked_add(increment).ok_or(Error::OVERFLOW)?;
        Ok(digits.format(sum))
    })?;
    db.changed(key, Events::STRING, "incrby", 1);
    reply.integer(sum);
    Ok(())
}

pub(super) fn incrby(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    add(db, args[1], args::integer(args[2])?, reply)
}

pub(super) fn decrby(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let increment = args::integer(args[2])?.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?;
    add(db, args[1], increment, reply)
}

pub(super) fn incrbyfloat(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let parse = |text: &[u8]| LongDouble::parse(text).ok_or(Error::NOT_FLOAT);
    let text = update(db, args[1], |old| {
        let sum = old.map_or(Ok(LongDouble::ZERO), parse)?.checked_add(parse(args[2])?);
        Ok(sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_text())
    })?;
    db.changed(args[1], Events::STRING, "incrbyfloat", 1);
    // A replica's arithmetic might round another way.
    db.propagate(&[b"SET", args[1], text.as_bytes(), b"KEEPTTL"]);
    reply.bulk(text);
    Ok(())
}
