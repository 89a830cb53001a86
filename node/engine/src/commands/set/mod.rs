//! Sets.

mod algebra;
mod members;

use self::algebra::{Operation, combine, combine_into, sintercard};
use super::collection::{RANDOM, UNORDERED};
use crate::prelude::*;
use crate::table::DataHandler;

pub(super) fn commands() -> Vec<Spec> {
    let sources = |first| KeySpec::range(first, -1, 1, RO | ACCESS);
    let reader = |name, summary, handler: DataHandler| {
        Spec::data(name, -2, READONLY, handler).keys(sources(1)).tips(UNORDERED).doc("key [key ...]", summary)
    };
    let storer = |name, summary, handler: DataHandler| {
        Spec::data(name, -3, WRITE | DENYOOM, handler)
            .key(1, OW | UPDATE)
            .keys(sources(2))
            .doc("destination key [key ...]", summary)
    };
    Group::SET.of([
        Spec::data("sadd", -3, WRITE | DENYOOM | FAST, members::sadd)
            .key(1, RW | INSERT)
            .doc("key member [member ...]", "Adds members to a set."),
        Spec::data("srem", -3, WRITE | FAST, members::srem)
            .key(1, RW | DELETE)
            .doc("key member [member ...]", "Removes members from a set."),
        Spec::data("smove", 4, WRITE | FAST, members::smove)
            .key(1, RW | ACCESS | DELETE)
            .key(2, RW | INSERT)
            .doc("source destination member", "Moves a member from one set to another."),
        Spec::data("spop", -2, WRITE | FAST, members::spop)
            .key(1, RW | ACCESS | DELETE)
            .tips(RANDOM)
            .doc("key [count]", "Takes random members out of a set."),
        Spec::data("scard", 2, READONLY | FAST, members::scard).key(1, RO).doc("key", "Counts a set's members."),
        Spec::data("sismember", 3, READONLY | FAST, members::sismember)
            .key(1, RO)
            .doc("key member", "Says whether a set has a member."),
        Spec::data("smismember", -3, READONLY | FAST, members::smismember)
            .key(1, RO | ACCESS)
            .doc("key member [member ...]", "Says whether a set has each of some members."),
        Spec::data("smembers", 2, READONLY, members::smembers)
            .key(1, RO | ACCESS)
            .tips(UNORDERED)
            .doc("key", "Returns all of a set."),
        Spec::data("srandmember", -2, READONLY, members::srandmember)
            .key(1, RO | ACCESS)
            .tips(RANDOM)
            .doc("key [count]", "Returns random members of a set."),
        Spec::data("sscan", -3, READONLY, members::sscan)
            .key(1, RO | ACCESS)
            .tips(RANDOM)
            .doc("key cursor [MATCH pattern] [COUNT count]", "Lists a set's members, a few at a time."),
        reader("sinter", "Returns the members that all the sets have.", |db, args, reply| {
            combine(db, args, Operation::Intersection, reply)
        }),
        reader("sunion", "Returns the members that any of the sets has.", |db, args, reply| {
            combine(db, args, Operation::Union, reply)
        }),
        reader("sdiff", "Returns the members that only the first set has.", |db, args, reply| {
            combine(db, args, Operation::Difference, reply)
        }),
        storer("sinterstore", "Stores the result of SINTER.", |db, args, reply| {
            combine_into(db, args, Operation::Intersection, reply)
        }),
        storer("sunionstore", "Stores the result of SUNION.", |db, args, reply| {
            combine_into(db, args, Operation::Union, reply)
        }),
        storer("sdiffstore", "Stores the result of SDIFF.", |db, args, reply| {
            combine_into(db, args, Operation::Difference, reply)
        }),
        Spec::data("sintercard", -3, READONLY, sintercard)
            .keys(KeySpec::counted(1, RO | ACCESS))
            .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
    ])
}
