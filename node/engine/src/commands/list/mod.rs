//! Lists.

mod ends;
mod inside;

use keyfleet_store::types::End::{Back, Front};

use self::ends::{blmove, blmpop, blocking_pop, brpoplpush, lmove, lmpop, pop, push, push_if_present, rpoplpush};
use crate::prelude::*;
use crate::table::DataHandler;

const POPPED: KeyFlags = RW.union(ACCESS).union(DELETE);

pub(super) fn commands() -> Vec<Spec> {
    let pusher = |name, summary, handler: DataHandler| {
        Spec::data(name, -3, WRITE | DENYOOM | FAST, handler)
            .key(1, RW | INSERT)
            .doc("key element [element ...]", summary)
    };
    let popper = |name, summary, handler: DataHandler| {
        Spec::data(name, -2, WRITE | FAST, handler).key(1, POPPED).doc("key [count]", summary)
    };
    let waiter = |name, summary, handler: DataHandler| {
        Spec::data(name, -3, WRITE | BLOCKING, handler)
            .keys(KeySpec::range(1, -2, 1, POPPED))
            .doc("key [key ...] timeout", summary)
    };
    let mover = |name, arity, flags, handler: DataHandler| {
        Spec::data(name, arity, WRITE | DENYOOM | flags, handler).key(1, POPPED).key(2, RW | INSERT)
    };
    Group::LIST.of([
        pusher("lpush", "Adds to the front of a list.", |db, args, reply| push(db, args, Front, reply)),
        pusher("rpush", "Adds to the back of a list.", |db, args, reply| push(db, args, Back, reply)),
        pusher("lpushx", "Adds to the front of a list that exists.", |db, args, reply| {
            push_if_present(db, args, Front, reply)
        }),
        pusher("rpushx", "Adds to the back of a list that exists.", |db, args, reply| {
            push_if_present(db, args, Back, reply)
        }),
        popper("lpop", "Takes from the front of a list.", |db, args, reply| pop(db, args, Front, reply)),
        popper("rpop", "Takes from the back of a list.", |db, args, reply| pop(db, args, Back, reply)),
        waiter("blpop", "Takes from the front of a list, or waits for one.", |db, args, reply| {
            blocking_pop(db, args, Front, reply)
        }),
        waiter("brpop", "Takes from the back of a list, or waits for one.", |db, args, reply| {
            blocking_pop(db, args, Back, reply)
        }),
        Spec::data("lmpop", -4, WRITE, lmpop)
            .keys(KeySpec::counted(1, POPPED))
            .doc("numkeys key [key ...] LEFT|RIGHT [COUNT count]", "Takes from the first list that exists."),
        Spec::data("blmpop", -5, WRITE | BLOCKING, blmpop)
            .keys(KeySpec::counted(2, POPPED))
            .doc("timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]", "Like LMPOP, but waits for a list."),
        mover("lmove", 5, Flags::empty(), lmove)
            .doc("source destination LEFT|RIGHT LEFT|RIGHT", "Moves an element from one list to another."),
        mover("blmove", 6, BLOCKING, blmove)
            .doc("source destination LEFT|RIGHT LEFT|RIGHT timeout", "Like LMOVE, but waits for the source."),
        mover("rpoplpush", 3, Flags::empty(), rpoplpush)
            .doc("source destination", "The old form of LMOVE with RIGHT LEFT."),
        mover("brpoplpush", 4, BLOCKING, brpoplpush)
            .doc("source destination timeout", "The old form of BLMOVE with RIGHT LEFT."),
        Spec::data("llen", 2, READONLY | FAST, inside::llen).key(1, RO).doc("key", "Returns a list's length."),
        Spec::data("lindex", 3, READONLY, inside::lindex)
            .key(1, RO | ACCESS)
            .doc("key index", "Returns one element of a list."),
        Spec::data("lrange", 4, READONLY, inside::lrange)
            .key(1, RO | ACCESS)
            .doc("key start stop", "Returns part of a list."),
        Spec::data("lpos", -3, READONLY, inside::lpos)
            .key(1, RO | ACCESS)
            .doc("key element [RANK rank] [COUNT num-matches] [MAXLEN len]", "Finds where an element is in a list."),
        Spec::data("lset", 4, WRITE | DENYOOM, inside::lset)
            .key(1, RW | UPDATE)
            .doc("key index element", "Replaces one element of a list."),
        Spec::data("linsert", 5, WRITE | DENYOOM, inside::linsert)
            .key(1, RW | INSERT)
            .doc("key BEFORE|AFTER pivot element", "Adds an element beside another."),
        Spec::data("lrem", 4, WRITE, inside::lrem)
            .key(1, RW | DELETE)
            .doc("key count element", "Removes copies of an element."),
        Spec::data("ltrim", 4, WRITE, inside::ltrim)
            .key(1, RW | DELETE)
            .doc("key start stop", "Keeps only part of a list."),
    ])
}
