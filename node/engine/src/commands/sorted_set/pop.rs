//! Taking the lowest or highest members. All forms are replicated as ZPOPMIN or ZPOPMAX.

use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::Order;

use super::write_items;
use crate::commands::collection::{Layout, MultiPop, block_or_time_out, first_present, optional_count, report_removal};
use crate::prelude::*;

fn parse_side(arg: &[u8]) -> Outcome<Order> {
    match &*keyword(arg) {
        b"MIN" => Ok(Order::Ascending),
        b"MAX" => Ok(Order::Descending),
        _ => Err(Error::SYNTAX),
    }
}

fn command(order: Order) -> &'static str {
    if order == Order::Ascending { "zpopmin" } else { "zpopmax" }
}

/// Takes up to `count` members and replies with them, after what `start` writes for so many.
fn take(
    db: &mut Db,
    key: &[u8],
    order: Order,
    count: usize,
    layout: Layout,
    reply: &mut Replies,
    start: impl FnOnce(usize, &mut Replies),
) -> Outcome<usize> {
    let mut empty = SortedSet::default();
    let set = db.write_as(key)?.unwrap_or(&mut empty);
    let (len, taken) = (set.len(), count.min(set.len()));
    let ranks = if order == Order::Ascending { 0..taken } else { len - taken..len };
    start(taken, reply);
    write_items(set.range(ranks.clone(), order), layout, reply);
    set.remove_range(ranks);
    report_removal(db, key, Events::SORTED_SET, command(order), taken, taken == len);
    Ok(taken)
}

pub fn pop(db: &mut Db, args: Args, order: Order, reply: &mut Replies) -> Outcome {
    let count = optional_count(args, || Error::SYNTAX)?;
    let layout = if count.is_some() { Layout::new(true, reply) } else { Layout::Flat };
    take(db, args[1], order, count.unwrap_or(1), layout, reply, |taken, reply| layout.start(taken, reply)).map(drop)
}

pub fn blocking_pop(db: &mut Db, args: Args, order: Order, reply: &mut Replies) -> Outcome {
    let (keys, timeout) = (&args[1..args.len() - 1], args[args.len() - 1]);
    let deadline_ms = args::deadline_in_seconds(timeout, db.now_ms())?;
    let Some(key) = first_present::<SortedSet>(db, keys)? else {
        block_or_time_out(db, Wait::new(keys, "zset", deadline_ms), reply);
        return Ok(());
    };
    take(db, key, order, 1, Layout::Flat, reply, |_, reply| {
        reply.array(3);
        reply.bulk(key);
    })?;
    db.propagate(&[command(order).to_uppercase().as_bytes(), key]);
    Ok(())
}

/// Returns false when none of the keys exists.
fn take_from_first(db: &mut Db, request: &MultiPop<Order>, reply: &mut Replies) -> Outcome<bool> {
    let Some(key) = first_present::<SortedSet>(db, request.keys)? else { return Ok(false) };
    let taken = take(db, key, request.side, request.count, Layout::Nested, reply, |taken, reply| {
        reply.array(2);
        reply.bulk(key);
        reply.array(taken);
    })?;
    db.propagate(&[command(request.side).to_uppercase().as_bytes(), key, itoa::Buffer::new().format(taken).as_bytes()]);
    Ok(true)
}

pub fn zmpop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if !take_from_first(db, &MultiPop::parse(&args[1..], parse_side)?, reply)? {
        reply.null_array();
    }
    Ok(())
}

pub fn bzmpop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let request = MultiPop::parse(&args[2..], parse_side)?;
    let deadline_ms = args::deadline_in_seconds(args[1], db.now_ms())?;
    if !take_from_first(db, &request, reply)? {
        block_or_time_out(db, Wait::new(request.keys, "zset", deadline_ms), reply);
    }
    Ok(())
}
