//! Unions, intersections and differences. A key that is missing counts as an empty set.

use keyfleet_store::types::set::Member;
use keyfleet_store::types::{Limits, Set};

use super::members::reply_set;
use crate::commands::collection::{self, cardinality_limit, key_count, value_of};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

fn read_sets<'a>(db: &'a mut Db, keys: Args, empty: &'a Set) -> Outcome<Vec<&'a Set>> {
    for key in keys {
        db.read_as::<Set>(key)?;
    }
    keys.iter().map(|key| Ok(db.get_as(key)?.unwrap_or(empty))).collect()
}

fn intersection(mut sets: Vec<&Set>) -> impl Iterator<Item = Member<'_>> {
    sets.sort_by_key(|set| set.len());
    sets[0].iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, limits: &Limits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

fn compute(sets: Vec<&Set>, operation: Operation, limits: &Limits) -> Set {
    let (first, others) = (sets[0], &sets[1..]);
    match operation {
        Operation::Union => collect(sets.iter().flat_map(|set| set.iter()), limits),
        Operation::Intersection => collect(intersection(sets), limits),
        Operation::Difference => {
            // Walking a small set is cheaper than asking it about every member of the first.
            let (small, large): (Vec<&Set>, Vec<_>) = others.iter().partition(|set| set.len() < first.len() / 2);
            let mut result =
                collect(first.iter().filter(|member| !large.iter().any(|set| set.contains(member))), limits);
            small.iter().flat_map(|set| set.iter()).for_each(|member| _ = result.remove(&member));
            result
        }
    }
}

pub fn combine(db: &mut Db, args: Args, operation: Operation, reply: &mut Replies) -> Outcome {
    let (limits, empty) = (db.limits(), Set::default());
    let sets = read_sets(db, &args[1..], &empty)?;
    if operation == Operation::Intersection {
        let header = reply.defer();
        let count = intersection(sets).map(|member| reply.bulk(&*member)).count();
        reply.finish(header, Aggregate::Set, count);
    } else {
        reply_set(&compute(sets, operation, &limits), reply);
    }
    Ok(())
}

pub fn combine_into(db: &mut Db, args: Args, operation: Operation, reply: &mut Replies) -> Outcome {
    let (limits, empty) = (db.limits(), Set::default());
    let result = compute(read_sets(db, &args[2..], &empty)?, operation, &limits);
    let event = ["sunionstore", "sinterstore", "sdiffstore"][operation as usize];
    collection::store(db, args[1], Object::Set(result), Events::SET, event, reply);
    Ok(())
}

pub fn sintercard(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let split = args[2..].split_at_checked(key_count(args[1])?);
    let (keys, mut rest) = split.ok_or(Error::new("ERR Number of keys can't be greater than number of args"))?;
    let mut limit = usize::MAX;
    while let Some(word) = rest.split_off_first() {
        if !word.eq_ignore_ascii_case(b"LIMIT") {
            return Err(Error::SYNTAX);
        }
        limit = cardinality_limit(value_of(&mut rest)?)?;
    }
    reply.count(intersection(read_sets(db, keys, &Set::default())?).take(limit).count());
    Ok(())
}
