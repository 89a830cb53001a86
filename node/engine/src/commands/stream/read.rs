//! XREAD and XREADGROUP.

use keyfleet_store::types::stream::Delivery;
use keyfleet_store::types::{Stream, StreamId};

use super::ids::{IdText, parse_id};
use super::session::{self, Names, Session};
use super::{no_key_or_group, write_entries, write_entry};
use crate::commands::collection::block_or_time_out;
use crate::prelude::*;
use crate::table::KeyPositions;

#[derive(Default)]
struct Request<'a> {
    count: usize,
    /// Whether to wait, and until when.
    block: Option<Option<i64>>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    skips_pending: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

/// A group or a consumer may be called "streams", so the options are stepped over one by one.
pub fn keys_of_read(args: Args) -> Option<KeyPositions> {
    let mut index = 1;
    loop {
        index += match &*keyword(args.get(index)?) {
            b"STREAMS" => break,
            b"NOACK" => 1,
            b"COUNT" | b"BLOCK" => 2,
            b"GROUP" => 3,
            _ => return None,
        };
    }
    let listed = Some(args.len() - index - 1).filter(|listed| *listed > 0 && listed.is_multiple_of(2))?;
    Some((index + 1..).take(listed / 2).map(|index| (index, RO | ACCESS)).collect())
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, for_group: bool, now_ms: i64) -> Outcome<Self> {
        let (mut request, mut rest) = (Self { count: usize::MAX, ..Self::default() }, &args[1..]);
        loop {
            let word = keyword(rest.split_off_first().ok_or(Error::SYNTAX)?);
            match (&*word, rest) {
                (b"STREAMS", [_, ..]) => break,
                (b"BLOCK", [wait, more @ ..]) => {
                    (request.block, rest) = (Some(args::deadline_in_ms(wait, now_ms)?), more)
                }
                (b"COUNT", [count, more @ ..]) => {
                    let count = args::integer(count)?;
                    (request.count, rest) = (if count > 0 { count as usize } else { usize::MAX }, more);
                }
                (b"GROUP", [_, _, ..]) | (b"NOACK", _) if !for_group => {
                    return Err(error!(
                        "ERR The {} option is only supported by XREADGROUP. You called XREAD instead.",
                        args::shown(&word)
                    ));
                }
                (b"GROUP", [group, consumer, more @ ..]) => (request.reader, rest) = (Some((*group, *consumer)), more),
                (b"NOACK", _) => request.skips_pending = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        if !rest.len().is_multiple_of(2) {
            let (command, symbol) = if for_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(error!(
                "ERR Unbalanced '{command}' list of streams: for each stream key an ID or '{symbol}' must be specified."
            ));
        }
        (request.keys, request.ids) = rest.split_at(rest.len() / 2);
        Ok(request)
    }
}

/// Starts the part of the reply that belongs to one stream.
fn start_stream(key: &[u8], reply: &mut Replies) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn start_streams(count: usize, reply: &mut Replies) {
    if reply.is_resp3() { reply.map(count) } else { reply.array(count) }
}

fn has_entries_after(stream: &Stream, id: StreamId) -> bool {
    stream.log().last().is_some_and(|last| last.id > id)
}

pub fn xread(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let request = Request::parse(args, false, db.now_ms())?;
    let (mut positions, mut ready) = (Vec::new(), Vec::new());
    for (&key, &id) in request.keys.iter().zip(request.ids) {
        let stream = db.read_as::<Stream>(key)?;
        let last_id = stream.map_or(StreamId::MIN, |stream| stream.log().last_id);
        let position = match id {
            b"$" => last_id,
            b"+" => stream.and_then(|stream| stream.log().last()?.id.previous()).unwrap_or(last_id),
            b">" => {
                return Err(Error::new(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => parse_id(id)?,
        };
        positions.push(position);
        if stream.is_some_and(|stream| has_entries_after(stream, position)) {
            ready.extend(position.next().map(|start| (key, start)));
        }
    }
    match request.block {
        _ if !ready.is_empty() => start_streams(ready.len(), reply),
        None => reply.null_array(),
        Some(deadline_ms) => {
            // By the time it runs again, "$" would stand for the very entry that woke it.
            let mut retry = args::to_owned(&args[..args.len() - positions.len()]);
            retry.extend(positions.iter().map(|id| id.to_string().into_bytes()));
            block_or_time_out(
                db,
                Wait { retry_as: Some(retry), ..Wait::new(request.keys, "stream", deadline_ms) },
                reply,
            );
        }
    }
    for (key, start) in ready {
        start_stream(key, reply);
        let entries = db.get_as::<Stream>(key)?.into_iter().flat_map(|stream| stream.log().range(start, StreamId::MAX));
        write_entries(entries.take(request.count), reply);
    }
    Ok(())
}

/// `None` asks for new entries, and an ID for the consumer's pending ones after it.
fn parse_group_id(arg: &[u8]) -> Outcome<Option<StreamId>> {
    match arg {
        b">" => Ok(None),
        b"$" | b"+" => Err(error!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
             by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set.",
            args::shown(arg)
        )),
        _ => parse_id(arg).map(Some),
    }
}

pub fn xreadgroup(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let request = Request::parse(args, true, db.now_ms())?;
    let (group, consumer) = request.reader.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut starts = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        if db.read_as::<Stream>(key)?.is_none_or(|stream| !stream.groups().contains_key(group)) {
            return Err(error!("{} in XREADGROUP with GROUP option", no_key_or_group(key, group)));
        }
        starts.push(parse_group_id(id)?);
    }
    let (mut streams, mut served) = (Replies::new(reply.protocol()), 0);
    for (&key, start) in request.keys.iter().zip(starts) {
        session::run(db, Names { key, group, consumer }, |session| {
            if start.is_some() || session.log.last().is_some_and(|last| last.id > session.group.last_delivered_id) {
                served += 1;
                start_stream(key, &mut streams);
                match start {
                    Some(after) => deliver_again(session, after, request.count, &mut streams),
                    None => deliver_new(session, &request, &mut streams),
                }
            }
        })?;
    }
    match request.block {
        _ if served > 0 => {
            start_streams(served, reply);
            reply.append(&mut streams);
        }
        None => reply.null_array(),
        Some(deadline_ms) => block_or_time_out(
            db,
            Wait { wakes_on_removal: true, ..Wait::new(request.keys, "stream", deadline_ms) },
            reply,
        ),
    }
    Ok(())
}

fn deliver_new(session: &mut Session, request: &Request, reply: &mut Replies) {
    let (log, start) = (session.log, session.group.last_delivered_id.next().unwrap_or(StreamId::MAX));
    let entries = log.range(start, StreamId::MAX).take(request.count).inspect(|entry| {
        log.advance(session.group, entry.id);
        if !request.skips_pending {
            session.assign(entry.id, Delivery { at_ms: session.now_ms, count: 1 });
        }
    });
    write_entries(entries, reply);
}

/// As in Redis, replicas are not told of these deliveries: they change no entry's owner.
fn deliver_again(session: &mut Session, after: StreamId, count: usize, reply: &mut Replies) {
    let held =
        session.group.consumer(session.consumer).into_iter().flat_map(|consumer| consumer.pending().range(after..));
    let ids: Vec<_> = held.copied().filter(|&id| id > after).take(count).collect();
    reply.array(ids.len());
    for id in ids {
        let Some(entry) = session.log.get(id) else {
            reply.array(2);
            reply.bulk(IdText::from(id));
            reply.null_array();
            continue;
        };
        write_entry(entry, reply);
        let count = session.group.pending()[&id].delivery.count.saturating_add(1);
        session.group.assign(id, session.consumer, Delivery { at_ms: session.now_ms, count });
    }
}
