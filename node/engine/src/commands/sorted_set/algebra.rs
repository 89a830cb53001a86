//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.

use std::borrow::Cow;

use foldhash::HashMap;
use keyfleet_resp::parse_double;
use keyfleet_store::types::set::Member;
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::{Set, SortedSet};

use super::{build, store, write_items};
use crate::commands::collection::{Layout, cardinality_limit};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Store,
    Count,
}

type Item<'a> = (f64, Cow<'a, [u8]>);

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Set(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Source<'a> {
    fn of(entry: Option<&'a Entry>) -> Outcome<Self> {
        match entry.map(Entry::object) {
            None => Ok(Self::Missing),
            Some(Some(Object::Set(set))) => Ok(Self::Set(set)),
            Some(Some(Object::SortedSet(set))) => Ok(Self::Sorted(set)),
            Some(_) => Err(Error::WRONG_TYPE),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Set(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Set(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }

    fn items(self) -> Box<dyn Iterator<Item = Item<'a>> + 'a> {
        match self {
            Self::Missing => Box::new(std::iter::empty()),
            Self::Sorted(set) => Box::new(set.iter().map(|item| (item.score, item.member.into()))),
            Self::Set(set) => Box::new(set.iter().map(|member| match member {
                Member::Bytes(bytes) => (1.0, bytes.into()),
                Member::Integer(text) => (1.0, text.to_vec().into()),
            })),
        }
    }
}

/// Infinity times zero, and infinity minus infinity, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Request<'a> {
    operation: Operation,
    /// Each with its weight.
    sources: Vec<(Source<'a>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    limit: usize,
}

fn command_name(operation: Operation, output: Output) -> &'static str {
    match output {
        Output::Reply => ["zunion", "zinter", "zdiff"][operation as usize],
        Output::Store => ["zunionstore", "zinterstore", "zdiffstore"][operation as usize],
        Output::Count => "zintercard",
    }
}

/// Takes the arguments from the number of keys on, and reads those keys.
fn read_keys<'a>(db: &mut Db, args: Args<'a>, command: &str) -> Outcome<(Args<'a>, Args<'a>)> {
    let count = args::integer(args[0])?;
    if count < 1 {
        return Err(error!("ERR at least 1 input key is needed for '{command}' command"));
    }
    let (keys, options) = args[1..].split_at_checked(count as usize).ok_or(Error::SYNTAX)?;
    keys.iter().try_for_each(|key| Source::of(db.read(key)).map(drop))?;
    Ok((keys, options))
}

impl<'a> Request<'a> {
    fn parse(db: &'a Db, (keys, mut rest): (Args, Args), operation: Operation, output: Output) -> Outcome<Self> {
        let sum = |a, b| zero_if_nan(a + b);
        let sources = keys.iter().map(|key| Ok((Source::of(db.get(key))?, 1.0))).collect::<Outcome<_>>()?;
        let mut request = Self { operation, sources, aggregate: sum, with_scores: false, limit: usize::MAX };
        let has_weights = operation != Operation::Difference && output != Output::Count;
        while let Some(word) = rest.split_off_first() {
            match (&*keyword(word), rest) {
                (b"WEIGHTS", _) if has_weights && rest.len() >= keys.len() => {
                    for ((_, weight), arg) in request.sources.iter_mut().zip(rest) {
                        *weight = parse_double(arg).ok_or(Error::new("ERR weight value is not a float"))?;
                    }
                    rest = &rest[keys.len()..];
                }
                (b"AGGREGATE", [name, more @ ..]) if has_weights => {
                    request.aggregate = match &*keyword(name) {
                        b"SUM" => sum,
                        b"MIN" => |kept, new| if new < kept { new } else { kept },
                        b"MAX" => |kept, new| if new > kept { new } else { kept },
                        _ => return Err(Error::SYNTAX),
                    };
                    rest = more;
                }
                (b"WITHSCORES", _) if output == Output::Reply => request.with_scores = true,
                (b"LIMIT", [limit, more @ ..]) if output == Output::Count => {
                    (request.limit, rest) = (cardinality_limit(limit)?, more)
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if operation != Operation::Difference {
            // Redis adds scores in this order too, which decides how they are rounded.
            request.sources.sort_by_key(|(source, _)| source.len());
        }
        Ok(request)
    }

    fn intersection(&self) -> impl Iterator<Item = Item<'a>> {
        let (smallest, weight) = self.sources[0];
        smallest.items().filter_map(move |(score, member)| {
            let add =
                |sum, (other, weight): &(Source, f64)| Some((self.aggregate)(sum, other.score(&member)? * weight));
            Some((self.sources[1..].iter().try_fold(zero_if_nan(score * weight), add)?, member))
        })
    }

    fn union(&self) -> Vec<Item<'a>> {
        let mut scores = HashMap::default();
        for (source, weight) in &self.sources {
            for (score, member) in source.items() {
                let score = zero_if_nan(score * weight);
                scores.entry(member).and_modify(|kept| *kept = (self.aggregate)(*kept, score)).or_insert(score);
            }
        }
        scores.into_iter().map(|(member, score)| (score, member)).collect()
    }

    fn difference(&self) -> Vec<Item<'a>> {
        let (first, others) = (self.sources[0].0, self.sources[1..].iter().map(|(source, _)| *source));
        // Walking a small set is cheaper than asking it about every member of the first.
        let (small, large): (Vec<_>, Vec<_>) = others.partition(|source| source.len() < first.len() / 2);
        let excluded: HashMap<_, _> =
            small.into_iter().flat_map(Source::items).map(|(score, member)| (member, score)).collect();
        let is_kept = |(_, member): &Item| {
            !excluded.contains_key(&**member) && large.iter().all(|source| source.score(member).is_none())
        };
        first.items().filter(is_kept).collect()
    }

    fn sorted_result(&self) -> Vec<Item<'a>> {
        let mut items = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        items.sort_unstable_by(|a, b| a.partial_cmp(b).expect("no score is NaN"));
        items
    }
}

fn scored<'a>((score, member): &'a Item<'_>) -> Scored<'a> {
    Scored { score: *score, member }
}

pub fn combine(db: &mut Db, args: Args, operation: Operation, reply: &mut Replies) -> Outcome {
    let parts = read_keys(db, &args[1..], command_name(operation, Output::Reply))?;
    let request = Request::parse(db, parts, operation, Output::Reply)?;
    let (items, layout) = (request.sorted_result(), Layout::new(request.with_scores, reply));
    layout.start(items.len(), reply);
    write_items(items.iter().map(scored), layout, reply);
    Ok(())
}

pub fn combine_into(db: &mut Db, args: Args, operation: Operation, reply: &mut Replies) -> Outcome {
    let command = command_name(operation, Output::Store);
    let parts = read_keys(db, &args[2..], command)?;
    let result = build(db, Request::parse(db, parts, operation, Output::Store)?.sorted_result().iter().map(scored));
    store(db, args[1], result, command, reply);
    Ok(())
}

pub fn zintercard(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let parts = read_keys(db, &args[1..], command_name(Operation::Intersection, Output::Count))?;
    let request = Request::parse(db, parts, Operation::Intersection, Output::Count)?;
    reply.count(request.intersection().take(request.limit).count());
    Ok(())
}
