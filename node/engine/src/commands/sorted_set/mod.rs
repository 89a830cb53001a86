//! Sorted sets.

mod algebra;
mod bounds;
mod members;
mod pop;
mod ranges;

use keyfleet_store::types::sorted_set::Order::{Ascending, Descending};
use keyfleet_store::types::sorted_set::{Scored, SortedSetBuilder};

use self::algebra::Operation::{Difference, Intersection, Union};
use self::algebra::{combine, combine_into};
use self::bounds::By;
pub(super) use self::bounds::lenient_double;
pub(super) use self::members::{AddOptions, add};
use self::pop::{blocking_pop, pop};
use self::ranges::{count, old_range, remove_range};
use super::collection::{self, Layout, RANDOM};
use crate::prelude::*;
use crate::table::DataHandler;

const POPPED: KeyFlags = RW.union(ACCESS).union(DELETE);

pub(super) fn commands() -> Vec<Spec> {
    Group::SORTED_SET
        .of([member_commands(), range_commands(), pop_commands(), algebra_commands()].into_iter().flatten())
}

fn reader(name: &'static str, arity: i32, flags: Flags, handler: DataHandler) -> Spec {
    Spec::data(name, arity, READONLY | flags, handler).key(1, RO | ACCESS)
}

fn member_commands() -> Vec<Spec> {
    vec![
        Spec::data("zadd", -4, WRITE | DENYOOM | FAST, members::zadd).key(1, RW | UPDATE).doc(
            "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
            "Adds members to a sorted set, or changes their scores.",
        ),
        Spec::data("zincrby", 4, WRITE | DENYOOM | FAST, members::zincrby)
            .key(1, RW | ACCESS | UPDATE)
            .doc("key increment member", "Adds to a member's score."),
        Spec::data("zrem", -3, WRITE | FAST, members::zrem)
            .key(1, RW | DELETE)
            .doc("key member [member ...]", "Removes members from a sorted set."),
        Spec::data("zcard", 2, READONLY | FAST, members::zcard).key(1, RO).doc("key", "Counts a sorted set's members."),
        reader("zscore", 3, FAST, members::zscore).doc("key member", "Returns a member's score."),
        reader("zmscore", -3, FAST, members::zmscore)
            .doc("key member [member ...]", "Returns several members' scores."),
        reader("zrank", -3, FAST, |db, args, reply| members::rank(db, args, Ascending, reply))
            .doc("key member [WITHSCORE]", "Returns a member's place, from the lowest."),
        reader("zrevrank", -3, FAST, |db, args, reply| members::rank(db, args, Descending, reply))
            .doc("key member [WITHSCORE]", "Returns a member's place, from the highest."),
        reader("zrandmember", -2, READONLY, members::zrandmember)
            .tips(RANDOM)
            .doc("key [count [WITHSCORES]]", "Returns random members of a sorted set."),
        reader("zscan", -3, READONLY, members::zscan)
            .tips(RANDOM)
            .doc("key cursor [MATCH pattern] [COUNT count]", "Lists members and scores, a few at a time."),
    ]
}

fn range_commands() -> Vec<Spec> {
    let lister = |name, handler: DataHandler| reader(name, -4, READONLY, handler);
    let remover = |name, handler: DataHandler| Spec::data(name, 4, WRITE, handler).key(1, RW | DELETE);
    vec![
        lister("zrange", ranges::zrange).doc(
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Returns a range of members by place, score or name.",
        ),
        Spec::data("zrangestore", -5, WRITE | DENYOOM, ranges::zrangestore)
            .key(1, OW | UPDATE)
            .key(2, RO | ACCESS)
            .doc("dst src min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]", "Stores the result of ZRANGE."),
        lister("zrevrange", |db, args, reply| old_range(db, args, By::Rank, Descending, reply))
            .doc("key start stop [WITHSCORES]", "The old form of ZRANGE with REV."),
        lister("zrangebyscore", |db, args, reply| old_range(db, args, By::Score, Ascending, reply))
            .doc("key min max [WITHSCORES] [LIMIT offset count]", "The old form of ZRANGE with BYSCORE."),
        lister("zrevrangebyscore", |db, args, reply| old_range(db, args, By::Score, Descending, reply))
            .doc("key max min [WITHSCORES] [LIMIT offset count]", "The old form of ZRANGE with BYSCORE and REV."),
        lister("zrangebylex", |db, args, reply| old_range(db, args, By::Name, Ascending, reply))
            .doc("key min max [LIMIT offset count]", "The old form of ZRANGE with BYLEX."),
        lister("zrevrangebylex", |db, args, reply| old_range(db, args, By::Name, Descending, reply))
            .doc("key max min [LIMIT offset count]", "The old form of ZRANGE with BYLEX and REV."),
        reader("zcount", 4, FAST, |db, args, reply| count(db, args, By::Score, reply))
            .doc("key min max", "Counts the members in a range of scores."),
        reader("zlexcount", 4, FAST, |db, args, reply| count(db, args, By::Name, reply))
            .doc("key min max", "Counts the members in a range of names."),
        remover("zremrangebyrank", |db, args, reply| remove_range(db, args, By::Rank, reply))
            .doc("key start stop", "Removes the members in a range of places."),
        remover("zremrangebyscore", |db, args, reply| remove_range(db, args, By::Score, reply))
            .doc("key min max", "Removes the members in a range of scores."),
        remover("zremrangebylex", |db, args, reply| remove_range(db, args, By::Name, reply))
            .doc("key min max", "Removes the members in a range of names."),
    ]
}

fn pop_commands() -> Vec<Spec> {
    let popper = |name, summary, handler: DataHandler| {
        Spec::data(name, -2, WRITE | FAST, handler).key(1, POPPED).doc("key [count]", summary)
    };
    let waiter = |name, summary, handler: DataHandler| {
        Spec::data(name, -3, WRITE | BLOCKING | FAST, handler)
            .keys(KeySpec::range(1, -2, 1, POPPED))
            .doc("key [key ...] timeout", summary)
    };
    vec![
        popper("zpopmin", "Takes the lowest members.", |db, args, reply| pop(db, args, Ascending, reply)),
        popper("zpopmax", "Takes the highest members.", |db, args, reply| pop(db, args, Descending, reply)),
        waiter("bzpopmin", "Takes the lowest member, or waits for one.", |db, args, reply| {
            blocking_pop(db, args, Ascending, reply)
        }),
        waiter("bzpopmax", "Takes the highest member, or waits for one.", |db, args, reply| {
            blocking_pop(db, args, Descending, reply)
        }),
        Spec::data("zmpop", -4, WRITE, pop::zmpop)
            .keys(KeySpec::counted(1, POPPED))
            .doc("numkeys key [key ...] MIN|MAX [COUNT count]", "Takes from the first sorted set that exists."),
        Spec::data("bzmpop", -5, WRITE | BLOCKING, pop::bzmpop)
            .keys(KeySpec::counted(2, POPPED))
            .doc("timeout numkeys key [key ...] MIN|MAX [COUNT count]", "Like ZMPOP, but waits for a sorted set."),
    ]
}

fn algebra_commands() -> Vec<Spec> {
    const WEIGHTED: &str = "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]";
    const STORED: &str = "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]";
    let combiner =
        |name, handler: DataHandler| Spec::data(name, -3, READONLY, handler).keys(KeySpec::counted(1, RO | ACCESS));
    let storer = |name, handler: DataHandler| {
        Spec::data(name, -4, WRITE | DENYOOM, handler).key(1, OW | UPDATE).keys(KeySpec::counted(2, RO | ACCESS))
    };
    vec![
        combiner("zunion", |db, args, reply| combine(db, args, Union, reply))
            .doc(WEIGHTED, "Returns the members that any of the sets has."),
        combiner("zinter", |db, args, reply| combine(db, args, Intersection, reply))
            .doc(WEIGHTED, "Returns the members that all the sets have."),
        combiner("zdiff", |db, args, reply| combine(db, args, Difference, reply))
            .doc("numkeys key [key ...] [WITHSCORES]", "Returns the members that only the first set has."),
        combiner("zintercard", algebra::zintercard)
            .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
        storer("zunionstore", |db, args, reply| combine_into(db, args, Union, reply))
            .doc(STORED, "Stores the result of ZUNION."),
        storer("zinterstore", |db, args, reply| combine_into(db, args, Intersection, reply))
            .doc(STORED, "Stores the result of ZINTER."),
        storer("zdiffstore", |db, args, reply| combine_into(db, args, Difference, reply))
            .doc("destination numkeys key [key ...]", "Stores the result of ZDIFF."),
    ]
}

#[inline]
fn write_items<'a>(items: impl Iterator<Item = Scored<'a>>, layout: Layout, reply: &mut Replies) {
    items.for_each(|item| layout.write(item.member, reply, |reply| reply.double(item.score)));
}

/// A sorted set of items whose members all differ.
pub(super) fn build<'a>(db: &Db, mut items: impl Iterator<Item = Scored<'a>>) -> Object {
    let mut builder = SortedSetBuilder::new(db.limits().sorted_set);
    let set = items.try_for_each(|item| builder.push(item)).and_then(|()| builder.finish());
    Object::SortedSet(set.expect("the members all differ"))
}

pub(super) fn store(db: &mut Db, key: &[u8], set: Object, event: &'static str, reply: &mut Replies) {
    collection::store(db, key, set, Events::SORTED_SET, event, reply);
}
