//! Streams and their consumer groups.

mod append;
mod claim;
mod groups;
mod ids;
mod info;
mod pending;
mod range;
mod read;
mod session;

use keyfleet_store::types::stream::Entry as StreamEntry;

use self::ids::IdText;
use super::collection::RANDOM;
use crate::prelude::*;
use crate::table::{Begin, Find};

pub(super) fn commands() -> Vec<Spec> {
    // Half of what follows STREAMS are keys, and the rest their IDs.
    let after_streams = |from| KeySpec {
        begin: Begin::Keyword("STREAMS", from),
        find: Find::Range { last: -1, step: 1, limit: 2 },
        flags: RO | ACCESS,
    };
    Group::STREAM.of([
        Spec::data("xadd", -5, WRITE | DENYOOM | FAST, append::xadd).key(1, RW | UPDATE).tips(RANDOM).doc("key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]", "Adds an entry to a stream."),
        Spec::data("xtrim", -4, WRITE, append::xtrim).key(1, RW | DELETE).tips(RANDOM).doc("key MAXLEN|MINID [=|~] threshold [LIMIT count]", "Removes a stream's oldest entries."),
        Spec::data("xdel", -3, WRITE | FAST, append::xdel).key(1, RW | DELETE).doc("key id [id ...]", "Removes entries from a stream."),
        Spec::data("xsetid", -3, WRITE | DENYOOM | FAST, append::xsetid).key(1, RW | UPDATE).doc("key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", "Sets a stream's counters."),
        Spec::data("xlen", 2, READONLY | FAST, range::xlen).key(1, RO).doc("key", "Counts a stream's entries."),
        Spec::data("xrange", -4, READONLY, range::xrange).key(1, RO | ACCESS).doc("key start end [COUNT count]", "Returns entries, oldest first."),
        Spec::data("xrevrange", -4, READONLY, range::xrevrange).key(1, RO | ACCESS).doc("key end start [COUNT count]", "Returns entries, newest first."),
        Spec::data("xread", -4, READONLY | BLOCKING, read::xread).keys(after_streams(1)).key_finder(read::keys_of_read).doc("[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]", "Returns the entries after some IDs, or waits for them."),
        Spec::data("xreadgroup", -7, WRITE | BLOCKING, read::xreadgroup).keys(after_streams(4)).key_finder(read::keys_of_read).doc("GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]", "Gives a consumer new entries, or its pending ones."),
        Spec::data("xack", -4, WRITE | FAST, pending::xack).key(1, RW | UPDATE).doc("key group id [id ...]", "Marks pending entries as done."),
        Spec::data("xpending", -3, READONLY, pending::xpending).key(1, RO | ACCESS).tips(RANDOM).doc("key group [[IDLE min-idle-time] start end count [consumer]]", "Describes a group's pending entries."),
        Spec::data("xclaim", -6, WRITE | FAST, claim::xclaim).key(1, RW | UPDATE).tips(RANDOM).doc(
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
            "Gives pending entries to another consumer.",
        ),
        Spec::data("xautoclaim", -6, WRITE | FAST, claim::xautoclaim).key(1, RW | DELETE).tips(RANDOM).doc("key group consumer min-idle-time start [COUNT count] [JUSTID]", "Finds idle pending entries and gives them to a consumer."),
        Spec::container("xgroup", "Manages consumer groups.", groups::subcommands()),
        Spec::container("xinfo", "Describes streams, groups and consumers.", info::subcommands()),
    ])
}

fn write_entry(entry: StreamEntry<'_>, reply: &mut Replies) {
    reply.array(2);
    reply.bulk(IdText::from(entry.id));
    let fields = entry.fields();
    reply.array(2 * fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn write_entries<'a>(entries: impl Iterator<Item = StreamEntry<'a>>, reply: &mut Replies) {
    let header = reply.defer();
    let count = entries.map(|entry| write_entry(entry, reply)).count();
    reply.finish(header, Aggregate::Array, count);
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    error!("NOGROUP No such key '{}' or consumer group '{}'", args::shown(key), args::shown(group))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    error!("NOGROUP No such consumer group '{}' for key name '{}'", args::shown(group), args::shown(key))
}
