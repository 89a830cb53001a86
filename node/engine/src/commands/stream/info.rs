//! XINFO.

use keyfleet_store::types::stream::{Consumer, Group as ConsumerGroup, Log};
use keyfleet_store::types::{Stream, StreamId};

use super::ids::IdText;
use super::{no_group, write_entries, write_entry};
use crate::commands::collection::RANDOM;
use crate::prelude::*;

const DEFAULT_FULL_COUNT: usize = 10;

pub fn subcommands() -> [Spec; 3] {
    [
        Spec::data("stream", -3, READONLY, stream)
            .key(2, RO | ACCESS)
            .doc("key [FULL [COUNT count]]", "Describes a stream."),
        Spec::data("groups", 3, READONLY, groups).key(2, RO | ACCESS).doc("key", "Describes a stream's groups."),
        Spec::data("consumers", 4, READONLY, consumers)
            .key(2, RO | ACCESS)
            .tips(RANDOM)
            .doc("key group", "Describes a group's consumers."),
    ]
}

/// Writes a name in a map, and lends the reply for its value.
fn field<'a>(reply: &'a mut Replies, name: &str) -> &'a mut Replies {
    reply.bulk(name);
    reply
}

fn stream_of<'a>(db: &'a mut Db, args: Args) -> Outcome<&'a Stream> {
    db.read_as(args[2])?.ok_or(Error::NO_SUCH_KEY)
}

fn stream(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let stream = stream_of(db, args)?;
    let is = |arg: &[u8], word: &str| arg.eq_ignore_ascii_case(word.as_bytes());
    match &args[3..] {
        [] => write_brief(stream, reply),
        [full] if is(full, "FULL") => write_full(stream, DEFAULT_FULL_COUNT, reply),
        [full, word, count] if is(full, "FULL") && is(word, "COUNT") => match args::integer(count)? {
            ..0 => write_full(stream, DEFAULT_FULL_COUNT, reply),
            0 => write_full(stream, usize::MAX, reply),
            count => write_full(stream, count as usize, reply),
        },
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

/// Starts a map that has so many fields after the counters.
fn write_counters(log: &Log, more_fields: usize, reply: &mut Replies) {
    reply.map(7 + more_fields);
    field(reply, "length").count(log.len());
    // Clients expect Redis's names. Here the blocks hang directly from one index.
    field(reply, "radix-tree-keys").count(log.blocks().len());
    field(reply, "radix-tree-nodes").count(log.blocks().len() + 1);
    field(reply, "last-generated-id").bulk(IdText::from(log.last_id));
    field(reply, "max-deleted-entry-id").bulk(IdText::from(log.max_deleted_id));
    field(reply, "entries-added").integer(log.entries_added as i64);
    field(reply, "recorded-first-entry-id").bulk(IdText::from(log.first_id()));
}

fn write_brief(stream: &Stream, reply: &mut Replies) {
    write_counters(stream.log(), 3, reply);
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", stream.log().first()), ("last-entry", stream.log().last())] {
        match entry {
            Some(entry) => write_entry(entry, field(reply, name)),
            None => field(reply, name).null(),
        }
    }
}

/// `count` bounds each list of entries.
fn write_full(stream: &Stream, count: usize, reply: &mut Replies) {
    write_counters(stream.log(), 2, reply);
    write_entries(stream.log().range(StreamId::MIN, StreamId::MAX).take(count), field(reply, "entries"));
    field(reply, "groups").array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(7);
        field(reply, "name").bulk(name);
        write_progress(stream.log(), group, reply);
        write_pending(group, None, count, reply);
        field(reply, "consumers").array(group.consumers().len());
        for consumer in group.consumers() {
            reply.map(5);
            field(reply, "name").bulk(consumer.name());
            field(reply, "seen-time").integer(consumer.seen_at_ms);
            field(reply, "active-time").integer(consumer.active_at_ms.unwrap_or(-1));
            write_pending(group, Some(consumer), count, reply);
        }
    }
}

fn write_progress(log: &Log, group: &ConsumerGroup, reply: &mut Replies) {
    field(reply, "last-delivered-id").bulk(IdText::from(group.last_delivered_id));
    for (name, number) in [("entries-read", group.entries_read.map(|count| count as i64)), ("lag", log.lag(group))] {
        match number {
            Some(number) => field(reply, name).integer(number),
            None => field(reply, name).null(),
        }
    }
}

/// The pending entries of one consumer, or of all with their consumers' names.
fn write_pending(group: &ConsumerGroup, consumer: Option<&Consumer>, count: usize, reply: &mut Replies) {
    let ids: Box<dyn ExactSizeIterator<Item = &StreamId>> = match consumer {
        Some(consumer) => Box::new(consumer.pending().iter()),
        None => Box::new(group.pending().keys()),
    };
    field(reply, "pel-count").count(ids.len());
    field(reply, "pending").array(ids.len().min(count));
    for id in ids.take(count) {
        let pending = &group.pending()[id];
        reply.array(3 + usize::from(consumer.is_none()));
        reply.bulk(IdText::from(*id));
        if consumer.is_none() {
            reply.bulk(&*pending.consumer);
        }
        reply.integer(pending.delivery.at_ms);
        reply.integer(pending.delivery.count as i64);
    }
}

fn groups(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let stream = stream_of(db, args)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        write_progress(stream.log(), group, reply);
    }
    Ok(())
}

fn consumers(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let now_ms = db.now_ms();
    let since = |at_ms| now_ms.saturating_sub(at_ms).max(0);
    let group = stream_of(db, args)?.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending().len());
        field(reply, "idle").integer(since(consumer.seen_at_ms));
        field(reply, "inactive").integer(consumer.active_at_ms.map_or(-1, since));
    }
    Ok(())
}
