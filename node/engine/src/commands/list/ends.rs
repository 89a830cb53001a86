//! Pushing and popping. A command that may wait is replicated as the plain one that it came to.

use keyfleet_store::types::{End, List};

use crate::commands::collection::{MultiPop, block_or_time_out, first_present, optional_count, report_removal};
use crate::prelude::*;

fn parse_end(arg: &[u8]) -> Outcome<End> {
    match &*keyword(arg) {
        b"LEFT" => Ok(End::Front),
        b"RIGHT" => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

fn either<T>(end: End, front: T, back: T) -> T {
    if end == End::Front { front } else { back }
}

/// Returns the new length.
fn push_all(db: &mut Db, key: &[u8], end: End, elements: Args) -> Outcome<usize> {
    let limit = db.limits().list;
    let list = db.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, limit));
    let len = list.len();
    db.changed(key, Events::LIST, either(end, "lpush", "rpush"), elements.len());
    Ok(len)
}

pub fn push(db: &mut Db, args: Args, end: End, reply: &mut Replies) -> Outcome {
    reply.count(push_all(db, args[1], end, &args[2..])?);
    Ok(())
}

pub fn push_if_present(db: &mut Db, args: Args, end: End, reply: &mut Replies) -> Outcome {
    reply.count(if db.exists(args[1]) { push_all(db, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

/// Replies with one element, or with an array of up to `count`. Returns how many it took.
fn take(db: &mut Db, key: &[u8], end: End, count: Option<usize>, reply: &mut Replies) -> Outcome<usize> {
    let limit = db.limits().list;
    let Some(list) = db.write_as::<List>(key)? else {
        if count.is_some() {
            reply.null_array()
        } else {
            reply.null()
        }
        return Ok(0);
    };
    let (len, taken) = (list.len(), count.unwrap_or(1).min(list.len()));
    if count.is_none() {
        reply.bulk_or_null(list.peek(end));
    } else {
        reply.array(taken);
        match end {
            End::Front => list.range(0..taken).for_each(|element| reply.bulk(element)),
            End::Back => list.range(len - taken..len).rev().for_each(|element| reply.bulk(element)),
        }
    }
    list.discard(end, taken, limit);
    report_removal(db, key, Events::LIST, either(end, "lpop", "rpop"), taken, taken == len);
    Ok(taken)
}

pub fn pop(db: &mut Db, args: Args, end: End, reply: &mut Replies) -> Outcome {
    let count = optional_count(args, || Error::arity(either(end, "lpop", "rpop")))?;
    take(db, args[1], end, count, reply).map(drop)
}

/// Replies with the first list's key and what it gave. Returns false when there is no list.
fn take_from_first(db: &mut Db, keys: Args, end: End, count: Option<usize>, reply: &mut Replies) -> Outcome<bool> {
    let Some(key) = first_present::<List>(db, keys)? else { return Ok(false) };
    reply.array(2);
    reply.bulk(key);
    let mut digits = itoa::Buffer::new();
    let taken = digits.format(take(db, key, end, count, reply)?).as_bytes();
    db.propagate(&[either(end, b"LPOP", b"RPOP"), key, taken][..2 + usize::from(count.is_some())]);
    Ok(true)
}

pub fn blocking_pop(db: &mut Db, args: Args, end: End, reply: &mut Replies) -> Outcome {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    let deadline_ms = args::deadline_in_seconds(timeout, db.now_ms())?;
    if !take_from_first(db, keys, end, None, reply)? {
        block_or_time_out(db, Wait::new(keys, "list", deadline_ms), reply);
    }
    Ok(())
}

pub fn lmpop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[1..], parse_end)?;
    if !take_from_first(db, keys, side, Some(count), reply)? {
        reply.null_array();
    }
    Ok(())
}

pub fn blmpop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(&args[2..], parse_end)?;
    let deadline_ms = args::deadline_in_seconds(args[1], db.now_ms())?;
    if !take_from_first(db, keys, side, Some(count), reply)? {
        block_or_time_out(db, Wait::new(keys, "list", deadline_ms), reply);
    }
    Ok(())
}

/// Moves from the list at `args[1]` to the one at `args[2]`. Returns the element, if there was one.
fn move_element(db: &mut Db, args: Args, (from, to): (End, End)) -> Outcome<Option<Vec<u8>>> {
    let (source, destination, limit) = (args[1], args[2], db.limits().list);
    let destination_type = db.get_as::<List>(destination).map(drop);
    let Some(list) = db.write_as::<List>(source)? else { return Ok(None) };
    destination_type?;
    let element = list.peek(from).unwrap_or_default().to_vec();
    list.discard(from, 1, limit);
    let is_empty = list.is_empty();
    push_all(db, destination, to, &[&element])?;
    db.changed(source, Events::LIST, either(from, "lpop", "rpop"), 0);
    if is_empty {
        db.remove_if_empty(source);
    }
    Ok(Some(element))
}

/// `plain` is the same request without its timeout.
fn move_or_wait(db: &mut Db, plain: Args, ends: (End, End), timeout: &[u8], reply: &mut Replies) -> Outcome {
    let deadline_ms = args::deadline_in_seconds(timeout, db.now_ms())?;
    match move_element(db, plain, ends)? {
        Some(element) => {
            reply.bulk(element);
            db.propagate(plain);
        }
        None if db.can_block() => db.block(Wait::new(&plain[1..2], "list", deadline_ms)),
        None => reply.null(),
    }
    Ok(())
}

pub fn lmove(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.bulk_or_null(move_element(db, args, (parse_end(args[3])?, parse_end(args[4])?))?);
    Ok(())
}

pub fn rpoplpush(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.bulk_or_null(move_element(db, args, (End::Back, End::Front))?);
    Ok(())
}

pub fn blmove(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let ends = (parse_end(args[3])?, parse_end(args[4])?);
    move_or_wait(db, &[b"LMOVE", args[1], args[2], args[3], args[4]], ends, args[5], reply)
}

pub fn brpoplpush(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    move_or_wait(db, &[b"RPOPLPUSH", args[1], args[2]], (End::Back, End::Front), args[3], reply)
}
