//! Commands on members that are named one by one.

use keyfleet_resp::DoubleText;
use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::{Order, Scored};
use smallvec::SmallVec;

use crate::commands::collection::{self, report_removal};
use crate::commands::sampling::{Population, Sample};
use crate::commands::scan::ScanKind;
use crate::prelude::*;

bitflags::bitflags! {
    /// Named as the command spells them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct AddOptions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl AddOptions {
    /// Takes from the front of `rest` the words that are among `self`.
    pub fn parse(self, rest: &mut Args) -> Self {
        let mut options = Self::empty();
        while let Some(word) = rest.first().filter(|word| word.first().is_some_and(u8::is_ascii_alphabetic))
            && let Some((_, option)) = self.iter_names().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()))
        {
            options |= option;
            *rest = &rest[1..];
        }
        options
    }

    /// The score to give a member, if the options let it have one.
    fn decide(self, old: Option<f64>, given: f64) -> Outcome<Option<f64>> {
        let Some(old) = old else { return Ok((!self.contains(Self::XX)).then_some(given)) };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        if new.is_nan() && !self.contains(Self::NX) {
            return Err(Error::new("ERR resulting score is not a number (NaN)"));
        }
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

pub fn add(db: &mut Db, key: &[u8], options: AddOptions, items: &[Scored<'_>], reply: &mut Replies) -> Outcome {
    let (limit, mut empty) = (db.limits().sorted_set, SortedSet::default());
    let set = if options.contains(AddOptions::XX) {
        db.write_as(key)?.unwrap_or(&mut empty)
    } else {
        db.write_or_create(key)?
    };
    let needs_old = !(options - AddOptions::CH).is_empty();
    let (mut added, mut updated, mut last_score) = (0, 0, None);
    for &Scored { score, member } in items {
        last_score = options.decide(if needs_old { set.score(member) } else { None }, score)?;
        if let Some(score) = last_score {
            match set.insert(Scored { score, member }, limit) {
                None => added += 1,
                Some(old) => updated += usize::from(old != score),
            }
        }
    }
    let is_increment = options.contains(AddOptions::INCR);
    if added + updated > 0 {
        db.changed(key, Events::SORTED_SET, if is_increment { "zincr" } else { "zadd" }, added + updated);
    }
    if is_increment {
        reply_score(last_score, reply);
    } else {
        reply.count(if options.contains(AddOptions::CH) { added + updated } else { added });
    }
    Ok(())
}

fn parse_and_add(db: &mut Db, args: Args, implied: AddOptions, reply: &mut Replies) -> Outcome {
    let mut rest = &args[2..];
    let options = implied | AddOptions::all().parse(&mut rest);
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if options.contains(AddOptions::NX | AddOptions::XX) {
        return Err(Error::new("ERR XX and NX options at the same time are not compatible"));
    }
    if (options & (AddOptions::NX | AddOptions::GT | AddOptions::LT)).bits().count_ones() > 1 {
        return Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    if options.contains(AddOptions::INCR) && pairs.len() > 1 {
        return Err(Error::new("ERR INCR option supports a single increment-element pair"));
    }
    let items = pairs.iter().map(|[score, member]| Ok(Scored { score: args::double(score)?, member }));
    add(db, args[1], options, &items.collect::<Outcome<SmallVec<[_; 4]>>>()?, reply)
}

pub fn zadd(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    parse_and_add(db, args, AddOptions::empty(), reply)
}

pub fn zincrby(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    parse_and_add(db, args, AddOptions::INCR, reply)
}

pub fn zrem(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let Some(set) = db.write_as::<SortedSet>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let removed = args[2..].iter().filter(|member| set.remove(member)).count();
    let is_empty = set.is_empty();
    report_removal(db, args[1], Events::SORTED_SET, "zrem", removed, is_empty);
    reply.count(removed);
    Ok(())
}

pub fn zcard(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.read_as::<SortedSet>(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

fn reply_score(score: Option<f64>, reply: &mut Replies) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub fn zscore(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply_score(db.read_as::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])), reply);
    Ok(())
}

pub fn zmscore(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let set = db.read_as::<SortedSet>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply_score(set.and_then(|set| set.score(member)), reply));
    Ok(())
}

pub fn rank(db: &mut Db, args: Args, order: Order, reply: &mut Replies) -> Outcome {
    let with_score = match &args[3..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if order == Order::Ascending { "zrank" } else { "zrevrank" })),
    };
    let found = db.read_as::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if order == Order::Ascending { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

impl<'a> Population for &'a SortedSet {
    type Item = Scored<'a>;

    fn len(&self) -> usize {
        SortedSet::len(self)
    }

    fn all(&self) -> impl Iterator<Item = Scored<'a>> {
        self.iter()
    }

    fn pick(&self, rng: &mut fastrand::Rng) -> Option<Scored<'a>> {
        self.random(rng)
    }

    fn name<'b>(item: &'b Scored<'a>) -> &'b [u8] {
        item.member
    }

    fn write_value(item: &Scored<'a>, reply: &mut Replies) {
        reply.double(item.score);
    }
}

pub fn zrandmember(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    Sample::parse(db, &args[2..], Some("WITHSCORES"))?.reply(db.read_as::<SortedSet>(args[1])?, reply)
}

pub fn zscan(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    collection::scan(db, args, ScanKind::SortedSet, reply, |set: &SortedSet, cursor, page| {
        set.scan(cursor, |item| page.offer(item.member, Some(&DoubleText::from(item.score))))
    })
}
