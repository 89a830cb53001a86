//! Strings.

mod counters;
mod lcs;
mod ranges;
mod set;

use std::ops::Range;

use keyfleet_store::{Blob, BlobRef};

use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    Group::STRING.of([
        Spec::data("get", 2, READONLY | FAST, get).key(1, RO | ACCESS).doc("key", "Returns a string."),
        Spec::data("getdel", 2, WRITE | FAST, getdel).key(1, RW | ACCESS | DELETE).doc("key", "Returns a string and deletes its key."),
        Spec::data("getex", -2, WRITE | FAST, set::getex).key(1, RW | ACCESS | UPDATE).doc(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
            "Returns a string and changes its expiry time.",
        ),
        Spec::data("mget", -2, READONLY | FAST, mget)
            .keys(KeySpec::range(1, -1, 1, RO | ACCESS))
            .tips(&["request_policy:multi_shard"])
            .doc("key [key ...]", "Returns several strings."),
        Spec::data("strlen", 2, READONLY | FAST, strlen).key(1, RO).doc("key", "Returns a string's length."),
        Spec::data("set", -3, WRITE | DENYOOM, set::set).key(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS).key_finder(set::key_of_set).doc(
            "key value [NX|XX|IFEQ comparison-value] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Sets a key to a string, whatever it held.",
        ),
        Spec::data("setnx", 3, WRITE | DENYOOM | FAST, set::setnx).key(1, OW | INSERT).doc("key value", "Sets a key that does not exist."),
        Spec::data("setex", 4, WRITE | DENYOOM, set::setex).key(1, OW | UPDATE).doc("key seconds value", "Sets a key that expires after some seconds."),
        Spec::data("psetex", 4, WRITE | DENYOOM, set::psetex)
            .key(1, OW | UPDATE)
            .doc("key milliseconds value", "Sets a key that expires after some milliseconds."),
        Spec::data("getset", 3, WRITE | DENYOOM | FAST, set::getset)
            .key(1, RW | ACCESS | UPDATE)
            .doc("key value", "Sets a key and returns the string that it held."),
        Spec::data("mset", -3, WRITE | DENYOOM, set::mset)
            .keys(KeySpec::range(1, -1, 2, OW | UPDATE))
            .tips(&["request_policy:multi_shard", "response_policy:all_succeeded"])
            .doc("key value [key value ...]", "Sets several keys at once."),
        Spec::data("msetnx", -3, WRITE | DENYOOM, set::msetnx)
            .keys(KeySpec::range(1, -1, 2, OW | INSERT))
            .doc("key value [key value ...]", "Sets several keys if none of them exists."),
        Spec::data("append", 3, WRITE | DENYOOM | FAST, ranges::append).key(1, RW | INSERT).doc("key value", "Adds to the end of a string."),
        Spec::data("setrange", 4, WRITE | DENYOOM, ranges::setrange).key(1, RW | UPDATE).doc("key offset value", "Overwrites part of a string."),
        Spec::data("getrange", 4, READONLY, ranges::getrange).key(1, RO | ACCESS).doc("key start end", "Returns part of a string."),
        Spec::data("substr", 4, READONLY, ranges::getrange).key(1, RO | ACCESS).doc("key start end", "The old name of GETRANGE."),
        counter("incr", 2, |db, args, reply| counters::add(db, args[1], 1, reply)).doc("key", "Adds one to an integer."),
        counter("decr", 2, |db, args, reply| counters::add(db, args[1], -1, reply)).doc("key", "Takes one from an integer."),
        counter("incrby", 3, counters::incrby).doc("key increment", "Adds to an integer."),
        counter("decrby", 3, counters::decrby).doc("key decrement", "Takes from an integer."),
        counter("incrbyfloat", 3, counters::incrbyfloat).doc("key increment", "Adds to a decimal number."),
        Spec::data("lcs", -3, READONLY, lcs::lcs).keys(KeySpec::range(1, 1, 1, RO | ACCESS)).doc(
            "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
            "Finds the longest common subsequence of two strings.",
        ),
    ])
}

fn counter(name: &'static str, arity: i32, handler: crate::table::DataHandler) -> Spec {
    Spec::data(name, arity, WRITE | DENYOOM | FAST, handler).key(1, RW | ACCESS | UPDATE)
}

/// Replies with an entry's string, or null. Returns whether there was one.
#[inline]
fn reply_string(entry: Option<&Entry>, reply: &mut Replies) -> Outcome<bool> {
    let Some(entry) = entry else {
        reply.null();
        return Ok(false);
    };
    match (entry.object(), entry.string().and_then(BlobRef::as_slice)) {
        (None, Some(bytes)) => reply.bulk(bytes),
        (Some(Object::Text(text)), _) => reply_shared(text, 0..text.len(), reply),
        _ => return Err(Error::WRONG_TYPE),
    }
    Ok(true)
}

/// Replies with a range of a string, whose large pieces are sent from where they are.
fn reply_shared(text: &Blob, range: Range<usize>, reply: &mut Replies) {
    reply.bulk_with(range.len(), |reply| {
        for piece in text.pieces(range) {
            match piece.in_buffer() {
                Some((buffer, range)) => reply.raw_shared_part(buffer, range),
                None => reply.raw(&piece),
            }
        }
    });
}

fn get(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply_string(db.read(args[1]), reply).map(drop)
}

fn getdel(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if reply_string(db.read(args[1]), reply)? {
        db.delete(args[1]);
        db.propagate(&[b"DEL", args[1]]);
    }
    Ok(())
}

fn mget(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.array(args.len() - 1);
    for key in &args[1..] {
        reply_string(db.read(key).filter(|entry| entry.string().is_some()), reply)?;
    }
    Ok(())
}

fn strlen(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.read_string(args[1])?.map_or(0, BlobRef::len));
    Ok(())
}
