//! XGROUP.

use keyfleet_store::types::Stream;
use keyfleet_store::types::stream::Group as ConsumerGroup;

use super::ids::{parse_bound, parse_id};
use super::no_group;
use crate::prelude::*;

const NO_STREAM: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
     option to create an empty stream automatically.",
);

pub fn subcommands() -> [Spec; 5] {
    [
        Spec::data("create", -5, WRITE | DENYOOM, create)
            .key(2, RW | INSERT)
            .doc("key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]", "Makes a consumer group."),
        Spec::data("setid", -5, WRITE, set_id)
            .key(2, RW | UPDATE)
            .doc("key group id|$ [ENTRIESREAD entries-read]", "Moves a group's position."),
        Spec::data("destroy", 4, WRITE, destroy).key(2, RW | DELETE).doc("key group", "Removes a consumer group."),
        Spec::data("createconsumer", 5, WRITE | DENYOOM, create_consumer)
            .key(2, RW | INSERT)
            .doc("key group consumer", "Adds a consumer to a group."),
        Spec::data("delconsumer", 5, WRITE, delete_consumer)
            .key(2, RW | DELETE)
            .doc("key group consumer", "Removes a consumer and its pending entries."),
    ]
}

/// Reports a change to a group. The entries are as they were, so no WATCH is broken.
pub fn report(db: &mut Db, key: &[u8], event: &'static str) {
    db.changed_quietly(key, 1);
    db.notify(key, Events::STREAM, event);
}

/// Returns whether MKSTREAM was given, and the count of entries read.
fn parse_options(args: Args, may_make_stream: bool) -> Outcome<(bool, Option<u64>)> {
    let (mut makes_stream, mut entries_read, mut rest) = (false, None, &args[5..]);
    while let Some(word) = rest.split_off_first() {
        match (&*keyword(word), rest) {
            (b"MKSTREAM", _) if may_make_stream => makes_stream = true,
            (b"ENTRIESREAD", [count, more @ ..]) => {
                let count = args::integer(count)?;
                if count < -1 {
                    return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"));
                }
                (entries_read, rest) = (u64::try_from(count).ok(), more);
            }
            _ => return Err(Error::subcommand_syntax(args)),
        }
    }
    Ok((makes_stream, entries_read))
}

fn create(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, name, (makes_stream, entries_read)) = (args[2], args[3], parse_options(args, true)?);
    let last_id = db.write_as::<Stream>(key)?.map(|stream| stream.log().last_id);
    let last_id = last_id.or(makes_stream.then(Default::default)).ok_or(NO_STREAM)?;
    let position = if args[4] == b"$" { last_id } else { parse_id(args[4])? };
    let groups = db.write_or_create::<Stream>(key)?.groups_mut();
    if groups.contains_key(name) {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), ConsumerGroup::new(position, entries_read));
    report(db, key, "xgroup-create");
    reply.ok();
    Ok(())
}

fn stream_of<'a>(db: &'a mut Db, args: Args) -> Outcome<&'a mut Stream> {
    db.write_as(args[2])?.ok_or(NO_STREAM)
}

fn group_of<'a>(db: &'a mut Db, args: Args) -> Outcome<&'a mut ConsumerGroup> {
    stream_of(db, args)?.groups_mut().get_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))
}

fn set_id(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (_, entries_read) = parse_options(args, false)?;
    let (log, group) = stream_of(db, args)?.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    group.last_delivered_id = if args[4] == b"$" { log.last_id } else { parse_bound(args[4], 0)? };
    group.entries_read = entries_read;
    report(db, args[2], "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let existed = stream_of(db, args)?.groups_mut().remove(args[3]).is_some();
    if existed {
        // Its waiting consumers are to learn that the group is gone.
        db.changed(args[2], Events::STREAM, "xgroup-destroy", 1);
    }
    reply.integer(existed.into());
    Ok(())
}

fn create_consumer(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let now_ms = db.now_ms();
    let is_new = group_of(db, args)?.add_consumer(args[4], now_ms);
    if is_new {
        report(db, args[2], "xgroup-createconsumer");
    }
    reply.integer(is_new.into());
    Ok(())
}

fn delete_consumer(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let pending = group_of(db, args)?.remove_consumer(args[4]);
    if pending.is_some() {
        report(db, args[2], "xgroup-delconsumer");
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}
