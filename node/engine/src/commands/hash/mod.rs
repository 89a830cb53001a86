//! Hashes, and the expiry times of their fields.

mod expiring;
mod fields;
mod times;
mod view;

use self::times::{expire, time_left};
pub(super) use self::view::read_hash;
use super::collection::{RANDOM, UNORDERED};
use super::keys::TimeUnit::{Milliseconds, Seconds, UnixMilliseconds, UnixSeconds};
use crate::prelude::*;
use crate::table::DataHandler;

pub(super) fn commands() -> Vec<Spec> {
    let setter = |name, arity, key, handler: DataHandler| {
        Spec::data(name, arity, WRITE | DENYOOM | FAST, handler).key(1, RW | key)
    };
    let getter =
        |name, arity, key, handler: DataHandler| Spec::data(name, arity, READONLY | FAST, handler).key(1, RO | key);
    let lister = |name, summary, handler: DataHandler| {
        Spec::data(name, 2, READONLY, handler).key(1, RO | ACCESS).tips(UNORDERED).doc("key", summary)
    };
    let timer = |name, handler: DataHandler| Spec::data(name, -6, WRITE | FAST, handler).key(1, RW | UPDATE);
    let clock = |name, summary, handler: DataHandler| {
        getter(name, -5, ACCESS, handler).doc("key FIELDS numfields field [field ...]", summary)
    };
    Group::HASH.of([
        setter("hset", -4, UPDATE, fields::hset).doc("key field value [field value ...]", "Sets fields of a hash."),
        setter("hmset", -4, UPDATE, fields::hmset).doc("key field value [field value ...]", "The old form of HSET."),
        setter("hsetnx", 4, INSERT, fields::hsetnx).doc("key field value", "Sets a field that does not exist."),
        setter("hincrby", 4, ACCESS | UPDATE, fields::hincrby).doc("key field increment", "Adds to an integer in a field."),
        setter("hincrbyfloat", 4, ACCESS | UPDATE, fields::hincrbyfloat).doc("key field increment", "Adds to a decimal number in a field."),
        Spec::data("hdel", -3, WRITE | FAST, fields::hdel).key(1, RW | DELETE).doc("key field [field ...]", "Removes fields from a hash."),
        getter("hget", 3, ACCESS, fields::hget).doc("key field", "Returns a field's value."),
        getter("hmget", -3, ACCESS, fields::hmget).doc("key field [field ...]", "Returns several fields' values."),
        getter("hexists", 3, RO, fields::hexists).doc("key field", "Says whether a hash has a field."),
        getter("hstrlen", 3, RO, fields::hstrlen).doc("key field", "Returns the length of a field's value."),
        getter("hlen", 2, RO, fields::hlen).doc("key", "Counts a hash's fields."),
        lister("hgetall", "Returns all of a hash.", fields::hgetall),
        lister("hkeys", "Returns the names of a hash's fields.", |db, args, reply| fields::list(db, args, |field| field.name, reply)),
        lister("hvals", "Returns the values of a hash's fields.", |db, args, reply| fields::list(db, args, |field| field.value, reply)),
        Spec::data("hrandfield", -2, READONLY, fields::hrandfield).key(1, RO | ACCESS).tips(RANDOM).doc("key [count [WITHVALUES]]", "Returns random fields of a hash."),
        Spec::data("hscan", -3, READONLY, fields::hscan).key(1, RO | ACCESS).tips(RANDOM).doc("key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Lists a hash's fields, a few at a time."),
        timer("hexpire", |db, args, reply| expire(db, args, Seconds, reply)).doc("key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Makes fields expire after some seconds."),
        timer("hpexpire", |db, args, reply| expire(db, args, Milliseconds, reply)).doc("key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Makes fields expire after some milliseconds."),
        timer("hexpireat", |db, args, reply| expire(db, args, UnixSeconds, reply)).doc("key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Makes fields expire at a time in seconds."),
        timer("hpexpireat", |db, args, reply| expire(db, args, UnixMilliseconds, reply)).doc("key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Makes fields expire at a time in milliseconds."),
        clock("httl", "Returns the seconds until fields expire.", |db, args, reply| time_left(db, args, Seconds, reply)).tips(RANDOM),
        clock("hpttl", "Returns the milliseconds until fields expire.", |db, args, reply| time_left(db, args, Milliseconds, reply)).tips(RANDOM),
        clock("hexpiretime", "Returns fields' expiry times in seconds.", |db, args, reply| time_left(db, args, UnixSeconds, reply)),
        clock("hpexpiretime", "Returns fields' expiry times in milliseconds.", |db, args, reply| time_left(db, args, UnixMilliseconds, reply)),
        Spec::data("hpersist", -5, WRITE | FAST, times::hpersist).key(1, RW | UPDATE).doc("key FIELDS numfields field [field ...]", "Takes away fields' expiry times."),
        Spec::data("hgetdel", -5, WRITE | FAST, expiring::hgetdel).key(1, RW | ACCESS | DELETE).doc("key FIELDS numfields field [field ...]", "Returns fields' values and removes the fields."),
        Spec::data("hgetex", -5, WRITE | FAST, expiring::hgetex).key(1, RW | ACCESS | UPDATE).doc(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] FIELDS numfields field [field ...]",
            "Returns fields' values and changes their expiry times.",
        ),
        setter("hsetex", -6, UPDATE, expiring::hsetex).doc(
            "key [FNX|FXX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL] FIELDS numfields field value [field value ...]",
            "Sets fields with an expiry time.",
        ),
    ])
}
