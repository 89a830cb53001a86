//! Commands that read or write fields and change their lifetime in one step. They are replicated
//! as HSET, HDEL, HPEXPIREAT and HPERSIST, which servers older than these commands also have.

use keyfleet_store::types::Hash;
use keyfleet_store::types::hash::Field;

use super::times::{Change, parse_names, parse_time, propagate_time};
use super::view::write_hash;
use crate::commands::keys::TimeUnit;
use crate::prelude::*;

fn get_and_change(db: &mut Db, key: &[u8], names: Args, change: Option<Change>, reply: &mut Replies) -> Outcome {
    let (mut empty, mut changed) = (Hash::default(), Vec::new());
    let hash = db.write_as::<Hash>(key)?.unwrap_or(&mut empty);
    reply.array(names.len());
    for name in names {
        reply.bulk_or_null(hash.get(name).map(|field| field.value));
        if change.is_some_and(|change| change.apply(hash, name)) {
            changed.push(*name);
        }
    }
    if let Some(change) = change {
        change.report(db, key, &changed);
    }
    Ok(())
}

pub fn hgetdel(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    write_hash(db, args[1])?;
    get_and_change(db, args[1], parse_names(&args[2..])?, Some(Change::Delete), reply)
}

pub fn hgetex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    write_hash(db, args[1])?;
    let option = keyword(args[2]);
    let (change, rest) = match TimeUnit::of_option(&option) {
        Some(unit) => (Some(Change::expire_at(db, parse_time(args[3], unit, db.now_ms(), "hgetex")?)), &args[4..]),
        None if &*option == b"PERSIST" => (Some(Change::Persist), &args[3..]),
        None => (None, &args[2..]),
    };
    if rest.len() < 2 {
        return Err(Error::arity("hgetex"));
    }
    get_and_change(db, args[1], parse_names(rest)?, change, reply)
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Keep,
    Until(i64),
}

struct SetOptions<'a> {
    /// Whether all the fields must exist, or none may.
    must_exist: Option<bool>,
    lifetime: Option<Lifetime>,
    /// Names and values in turn.
    pairs: Args<'a>,
}

fn parse_set_options(mut rest: Args<'_>, now_ms: i64) -> Outcome<SetOptions<'_>> {
    let (mut must_exist, mut lifetime) = (None, None);
    let arity = || Error::arity("hsetex");
    loop {
        let word = rest.split_off_first().ok_or_else(arity)?;
        let option = keyword(word);
        match (&*option, TimeUnit::of_option(&option)) {
            (b"FIELDS", _) => break,
            (b"FNX" | b"FXX", _) if must_exist.is_some() => {
                return Err(Error::new("ERR Only one of FXX or FNX arguments can be specified"));
            }
            (b"FNX" | b"FXX", _) => must_exist = Some(&*option == b"FXX"),
            (b"KEEPTTL", _) | (_, Some(_)) if lifetime.is_some() => {
                return Err(Error::new("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified"));
            }
            (b"KEEPTTL", _) => lifetime = Some(Lifetime::Keep),
            (_, Some(unit)) => {
                let amount = rest.split_off_first().ok_or(Error::new("ERR missing expire time"))?;
                lifetime = Some(Lifetime::Until(parse_time(amount, unit, now_ms, "hsetex")?));
            }
            _ => return Err(error!("ERR unknown argument: {}", args::shown(word))),
        }
    }
    let [count, pairs @ ..] = rest else { return Err(arity()) };
    if pairs.len() < 2 {
        return Err(arity());
    }
    let count = args::integer_or(count, 1..=i32::MAX.into(), "ERR invalid number of fields")?;
    if pairs.len() == 2 * count as usize { Ok(SetOptions { must_exist, lifetime, pairs }) } else { Err(arity()) }
}

pub fn hsetex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, limit) = (args[1], db.limits().hash);
    let SetOptions { must_exist, lifetime, pairs } = parse_set_options(&args[2..], db.now_ms())?;
    let names: Vec<_> = pairs.iter().copied().step_by(2).collect();
    let old = write_hash(db, key)?;
    let exists = |name: &[u8]| old.as_ref().is_some_and(|hash| hash.get(name).is_some());
    if must_exist.is_some_and(|wanted| names.iter().any(|name| exists(name) != wanted)) {
        reply.integer(0);
        return Ok(());
    }
    let change = if let Some(Lifetime::Until(at_ms)) = lifetime { Some(Change::expire_at(db, at_ms)) } else { None };
    let (hash, mut kept_times) = (db.write_or_create::<Hash>(key)?, Vec::new());
    for &[name, value] in pairs.as_chunks().0 {
        let expires_at_ms =
            hash.get(name).filter(|_| lifetime == Some(Lifetime::Keep)).and_then(|old| old.expires_at_ms);
        kept_times.extend(expires_at_ms.map(|at_ms| (at_ms, name)));
        hash.insert(Field { name, value, expires_at_ms }, limit);
    }
    if let Some(change) = change {
        names.iter().for_each(|name| _ = change.apply(hash, name));
    }
    db.changed(key, Events::HASH, "hset", names.len());
    db.propagate(&[&[b"HSET", key], pairs].concat());
    kept_times.into_iter().for_each(|(at_ms, name)| propagate_time(db, key, Some(at_ms), &[name]));
    if let Some(change) = change {
        change.report(db, key, &names);
    }
    reply.integer(1);
    Ok(())
}
