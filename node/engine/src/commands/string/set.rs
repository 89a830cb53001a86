//! SET and its relatives.

use smallvec::smallvec;

use super::reply_string;
use crate::commands::keys::TimeUnit;
use crate::prelude::*;
use crate::table::KeyPositions;

#[derive(Clone, Copy, Default, PartialEq)]
enum Lifetime<'a> {
    #[default]
    Unsaid,
    Keep,
    Persist,
    Until(TimeUnit, &'a [u8]),
}

#[derive(Default)]
struct Options<'a> {
    /// NX or XX: whether the key must exist.
    must_exist: Option<bool>,
    returns_old: bool,
    /// IFEQ: the string that the key must hold.
    must_equal: Option<&'a [u8]>,
    lifetime: Lifetime<'a>,
}

fn parse_options<'a>(mut rest: Args<'a>, is_set: bool) -> Outcome<Options<'a>> {
    let mut options = Options::default();
    while let Some(word) = rest.split_off_first() {
        match (&*keyword(word), options.lifetime) {
            (b"NX", _) if is_set && options.must_exist != Some(true) => options.must_exist = Some(false),
            (b"XX", _) if is_set && options.must_exist != Some(false) => options.must_exist = Some(true),
            (b"IFEQ", _) if is_set && options.must_equal.is_none() => {
                options.must_equal = Some(rest.split_off_first().ok_or(Error::SYNTAX)?)
            }
            (b"GET", _) if is_set => options.returns_old = true,
            (b"KEEPTTL", Lifetime::Unsaid | Lifetime::Keep) if is_set => options.lifetime = Lifetime::Keep,
            (b"PERSIST", Lifetime::Unsaid | Lifetime::Persist) if !is_set => options.lifetime = Lifetime::Persist,
            (word, before) => {
                let unit = TimeUnit::of_option(word).ok_or(Error::SYNTAX)?;
                if before != Lifetime::Unsaid && !matches!(before, Lifetime::Until(earlier, _) if earlier == unit) {
                    return Err(Error::SYNTAX);
                }
                options.lifetime = Lifetime::Until(unit, rest.split_off_first().ok_or(Error::SYNTAX)?);
            }
        }
    }
    if options.must_exist.is_some() && options.must_equal.is_some() { Err(Error::SYNTAX) } else { Ok(options) }
}

fn expiry_time(db: &Db, lifetime: Lifetime, command: &str) -> Outcome<Option<i64>> {
    let Lifetime::Until(unit, amount) = lifetime else { return Ok(None) };
    let at_ms = Some(args::integer(amount)?)
        .filter(|&amount| amount > 0)
        .and_then(|amount| unit.to_unix_ms(amount, db.now_ms()));
    at_ms.map(Some).ok_or_else(|| error!("ERR invalid expire time in '{command}' command"))
}

pub(super) fn key_of_set(args: Args) -> Option<KeyPositions> {
    let returns_old = args[3..].iter().any(|arg| arg.eq_ignore_ascii_case(b"GET"));
    Some(smallvec![(1, if returns_old { RW | ACCESS | UPDATE } else { OW | UPDATE })])
}

#[inline]
fn store(db: &mut Db, key: &[u8], value: &[u8], expires_at_ms: Option<i64>) {
    db.put(key, OwnedValue::String(value), expires_at_ms);
    db.changed(key, Events::STRING, "set", 1);
}

pub(super) fn set(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, value) = (args[1], args[2]);
    if args.len() == 3 {
        store(db, key, value, None);
        reply.ok();
        return Ok(());
    }
    set_with(db, key, value, parse_options(&args[3..], true)?, "set", reply)
}

fn set_with(db: &mut Db, key: &[u8], value: &[u8], options: Options, command: &str, reply: &mut Replies) -> Outcome {
    let expires_at_ms = expiry_time(db, options.lifetime, command)?;
    let is_equal = match options.must_equal {
        Some(expected) => db.write_string(key)?.and_then(|entry| entry.string()).is_some_and(|old| old == *expected),
        None => true,
    };
    if options.returns_old {
        reply_string(db.read(key), reply)?;
    }
    let is_allowed = is_equal && options.must_exist.is_none_or(|must_exist| db.exists(key) == must_exist);
    match (options.returns_old, is_allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    match expires_at_ms {
        _ if !is_allowed => {}
        Some(at_ms) if db.is_past(at_ms) => db.expire_now(key),
        Some(at_ms) => {
            store(db, key, value, expires_at_ms);
            db.notify(key, Events::GENERIC, "expire");
            // An absolute time replays as it came.
            if options.returns_old
                || !matches!(options.lifetime, Lifetime::Until(TimeUnit::UnixMilliseconds, _))
                || options.must_equal.is_some()
            {
                db.propagate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(at_ms).as_bytes()]);
            }
        }
        None if options.lifetime == Lifetime::Keep => {
            store(db, key, value, db.get(key).and_then(Entry::expires_at_ms));
            db.propagate(&[b"SET", key, value, b"KEEPTTL"]);
        }
        None => {
            store(db, key, value, None);
            db.propagate(&[b"SET", key, value]);
        }
    }
    Ok(())
}

pub(super) fn setex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let options = Options { lifetime: Lifetime::Until(TimeUnit::Seconds, args[2]), ..Options::default() };
    set_with(db, args[1], args[3], options, "setex", reply)
}

pub(super) fn psetex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let options = Options { lifetime: Lifetime::Until(TimeUnit::Milliseconds, args[2]), ..Options::default() };
    set_with(db, args[1], args[3], options, "psetex", reply)
}

pub(super) fn getset(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    set_with(db, args[1], args[2], Options { returns_old: true, ..Options::default() }, "getset", reply)
}

pub(super) fn setnx(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    store_if_all_absent(db, &args[1..], reply);
    Ok(())
}

pub(super) fn msetnx(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    store_if_all_absent(db, pairs(args, "msetnx")?, reply);
    Ok(())
}

pub(super) fn mset(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    pairs(args, "mset")?.chunks(2).for_each(|pair| store(db, pair[0], pair[1], None));
    reply.ok();
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Outcome<Args<'a>> {
    if args.len() % 2 == 1 { Ok(&args[1..]) } else { Err(Error::arity(command)) }
}

fn store_if_all_absent(db: &mut Db, pairs: Args, reply: &mut Replies) {
    let are_absent = pairs.iter().step_by(2).all(|key| !db.exists(key));
    if are_absent {
        pairs.chunks(2).for_each(|pair| store(db, pair[0], pair[1], None));
    }
    reply.integer(are_absent.into());
}

pub(super) fn getex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, lifetime) = (args[1], parse_options(&args[2..], false)?.lifetime);
    if db.read_string(key)?.is_none() {
        reply.null();
        return Ok(());
    }
    let expires_at_ms = expiry_time(db, lifetime, "getex")?;
    reply_string(db.get(key), reply)?;
    if let Some(at_ms) = expires_at_ms {
        crate::commands::keys::expire_at(db, key, at_ms);
    } else if lifetime == Lifetime::Persist && crate::commands::keys::persist_key(db, key) {
        db.propagate(&[b"PERSIST", key]);
    }
    Ok(())
}
