//! What a key's value is, and how it has been used.

use crate::data::usage::{UsageRules, idle_ms};
use crate::prelude::*;
use crate::table::DataHandler;

/// Redis keeps strings up to this long beside their header, and calls that `embstr`.
const EMBSTR_BYTES: usize = 44;
const SWITCHING_NOTE: &str =
    "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub(super) fn commands() -> Vec<Spec> {
    let question = |name, handler: DataHandler| {
        Spec::data(name, 3, READONLY, handler).key(2, RO).tips(&["nondeterministic_output"])
    };
    vec![
        Spec::data("type", 2, READONLY | FAST, type_of).key(1, RO).doc("key", "Returns the type of a key's value."),
        Spec::container(
            "object",
            "Inspects a key's value.",
            [
                question("encoding", object_encoding).doc("key", "Returns the name of Redis's nearest encoding."),
                question("refcount", refcount).doc("key", "Returns 1, since keys share no values."),
                question("idletime", idletime).doc("key", "Returns the seconds since a key was used."),
                question("freq", freq).doc("key", "Returns a key's logarithmic counter of uses."),
            ],
        ),
    ]
}

pub fn encoding(entry: &Entry) -> &'static str {
    match (entry.object(), entry.string().and_then(|string| string.as_slice()).unwrap_or_default()) {
        (Some(object), _) => object.encoding(),
        (None, string) if keyfleet_resp::parse_integer(string).is_some() => "int",
        (None, string) if string.len() <= EMBSTR_BYTES => "embstr",
        (None, _) => "raw",
    }
}

fn type_of(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.status(db.peek(args[1]).map_or("none", Entry::type_name));
    Ok(())
}

fn object_encoding(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.bulk_or_null(db.peek(args[2]).map(encoding));
    Ok(())
}

fn reply_number(db: &mut Db, key: &[u8], reply: &mut Replies, number: impl FnOnce(&Entry) -> Outcome<u64>) -> Outcome {
    match db.peek(key) {
        Some(entry) => reply.integer(number(entry)? as i64),
        None => reply.null(),
    }
    Ok(())
}

fn refcount(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply_number(db, args[2], reply, |_| Ok(1))
}

fn idletime(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (rules, now_ms) = (UsageRules::from(db.config), db.now_ms());
    reply_number(db, args[2], reply, |entry| match rules.counts_frequency() {
        true => Err(error!("ERR An LFU maxmemory policy is selected, idle time not tracked. {SWITCHING_NOTE}")),
        false => Ok(idle_ms(entry.access(), now_ms) / 1000),
    })
}

fn freq(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (rules, now_ms) = (UsageRules::from(db.config), db.now_ms());
    reply_number(db, args[2], reply, |entry| match rules.counts_frequency() {
        true => Ok(rules.frequency(entry.access(), now_ms).into()),
        false => {
            Err(error!("ERR An LFU maxmemory policy is not selected, access frequency not tracked. {SWITCHING_NOTE}"))
        }
    })
}
