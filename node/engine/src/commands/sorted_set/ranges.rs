//! Commands on a range of members.

use std::ops::Range;

use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::Order;

use super::bounds::{Bounds, By};
use super::{build, store, write_items};
use crate::commands::collection::{Layout, report_removal};
use crate::prelude::*;

struct Query<'a> {
    bounds: Bounds<'a>,
    order: Order,
    offset: i64,
    /// Negative for no limit.
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Takes the arguments after the key. What an old command's name decides is no option of it.
    fn parse(args: Args<'a>, mut by: Option<By>, mut order: Option<Order>, is_stored: bool) -> Outcome<Self> {
        let (mut offset, mut count, mut with_scores, mut rest) = (0, -1, false, &args[2..]);
        while let Some(word) = rest.split_off_first() {
            match (&*keyword(word), rest) {
                (b"WITHSCORES", _) if !is_stored => with_scores = true,
                (b"LIMIT", [first, second, more @ ..]) => {
                    (offset, count, rest) = (args::integer(first)?, args::integer(second)?, more)
                }
                (b"REV", _) if order.is_none() => order = Some(Order::Descending),
                (b"BYSCORE", _) if by.is_none() => by = Some(By::Score),
                (b"BYLEX", _) if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Order::Ascending));
        if count != -1 && by == By::Rank {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if with_scores && by == By::Name {
            return Err(Error::new("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) =
            if order == Order::Descending && by != By::Rank { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, order, offset, count, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.bounds.ranks(set);
        if let Bounds::Ranks(..) = self.bounds {
            return if self.order == Order::Ascending { all } else { set.len() - all.end..set.len() - all.start };
        }
        let skipped = usize::try_from(self.offset).unwrap_or(usize::MAX).min(all.len());
        let len = usize::try_from(self.count).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start = if self.order == Order::Ascending { all.start + skipped } else { all.end - skipped - len };
        start..start + len
    }

    fn reply(&self, set: Option<&SortedSet>, reply: &mut Replies) {
        let Some(set) = set else { return reply.array(0) };
        let (ranks, layout) = (self.ranks(set), Layout::new(self.with_scores, reply));
        layout.start(ranks.len(), reply);
        write_items(set.range(ranks, self.order), layout, reply);
    }
}

pub fn zrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    Query::parse(&args[2..], None, None, false)?.reply(db.read_as(args[1])?, reply);
    Ok(())
}

pub fn old_range(db: &mut Db, args: Args, by: By, order: Order, reply: &mut Replies) -> Outcome {
    Query::parse(&args[2..], Some(by), Some(order), false)?.reply(db.read_as(args[1])?, reply);
    Ok(())
}

pub fn zrangestore(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let query = Query::parse(&args[3..], None, None, true)?;
    db.read(args[2]);
    let source = db.get_as::<SortedSet>(args[2])?;
    let result = build(db, source.into_iter().flat_map(|set| set.range(query.ranks(set), Order::Ascending)));
    store(db, args[1], result, "zrangestore", reply);
    Ok(())
}

pub fn count(db: &mut Db, args: Args, by: By, reply: &mut Replies) -> Outcome {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    reply.count(db.read_as(args[1])?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub fn remove_range(db: &mut Db, args: Args, by: By, reply: &mut Replies) -> Outcome {
    let bounds = Bounds::parse(by, args[2], args[3])?;
    let Some(set) = db.write_as::<SortedSet>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let ranks = bounds.ranks(set);
    let (removed, is_whole) = (ranks.len(), ranks.len() == set.len());
    if is_whole {
        let whole = std::mem::take(set);
        db.data.reaper.discard(Some(Object::SortedSet(whole)));
    } else {
        set.remove_range(ranks);
    }
    let event = ["zremrangebyrank", "zremrangebyscore", "zremrangebylex"][by as usize];
    report_removal(db, args[1], Events::SORTED_SET, event, removed, is_whole);
    reply.count(removed);
    Ok(())
}
