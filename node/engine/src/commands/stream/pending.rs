//! The entries that consumers have been given and have not acknowledged.

use keyfleet_store::types::stream::Group as ConsumerGroup;
use keyfleet_store::types::{Stream, StreamId};

use super::ids::{IdText, parse_end, parse_id, parse_start};
use super::no_key_or_group;
use crate::prelude::*;

pub fn xack(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let group = db.write_as::<Stream>(args[1])?.and_then(|stream| stream.groups_mut().get_mut(args[2]));
    let Some(group) = group else {
        reply.integer(0);
        return Ok(());
    };
    let ids = args[3..].iter().map(|arg| parse_id(arg)).collect::<Outcome<Vec<_>>>()?;
    let acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    if acknowledged > 0 {
        db.changed_quietly(args[1], acknowledged);
    }
    reply.count(acknowledged);
    Ok(())
}

struct Filter<'a> {
    min_idle_ms: i64,
    count: usize,
    start: StreamId,
    end: StreamId,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(args: Args<'a>) -> Outcome<Self> {
        let (min_idle_ms, rest) = match args {
            _ if args.len() > 6 => return Err(Error::SYNTAX),
            [word, idle, rest @ ..] if !rest.is_empty() && word.eq_ignore_ascii_case(b"IDLE") => {
                (args::integer(idle)?, rest)
            }
            _ => (0, args),
        };
        let [start, end, count, rest @ ..] = rest else { return Err(Error::SYNTAX) };
        let count = args::integer(count)?.max(0) as usize;
        Ok(Self {
            min_idle_ms,
            count,
            start: parse_start(start)?,
            end: parse_end(end)?,
            consumer: rest.first().copied(),
        })
    }

    fn write(&self, group: &ConsumerGroup, now_ms: i64, reply: &mut Replies) {
        let ids: Box<dyn Iterator<Item = &StreamId>> = match self.consumer {
            Some(name) => {
                Box::new(group.consumer(name).into_iter().flat_map(|consumer| consumer.pending().range(self.start..)))
            }
            None => Box::new(group.pending().range(self.start..).map(|(id, _)| id)),
        };
        let listed = ids.take_while(|&&id| id <= self.end).map(|id| {
            let pending = &group.pending()[id];
            (*id, pending, now_ms.saturating_sub(pending.delivery.at_ms).max(0))
        });
        let listed: Vec<_> = listed.filter(|(.., idle_ms)| *idle_ms >= self.min_idle_ms).take(self.count).collect();
        reply.array(listed.len());
        for (id, pending, idle_ms) in listed {
            reply.array(4);
            reply.bulk(IdText::from(id));
            reply.bulk(&*pending.consumer);
            reply.integer(idle_ms);
            reply.integer(pending.delivery.count as i64);
        }
    }
}

fn write_summary(group: &ConsumerGroup, reply: &mut Replies) {
    let ids = group.pending().keys().copied();
    reply.array(4);
    reply.count(ids.len());
    reply.bulk_or_null(ids.clone().next().map(IdText::from));
    reply.bulk_or_null(ids.clone().next_back().map(IdText::from));
    let holders: Vec<_> = group.consumers().filter(|consumer| !consumer.pending().is_empty()).collect();
    if holders.is_empty() {
        reply.null_array()
    } else {
        reply.array(holders.len())
    }
    for consumer in holders {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending().len());
    }
}

pub fn xpending(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (filter, now_ms) = ((args.len() > 3).then(|| Filter::parse(&args[3..])).transpose()?, db.now_ms());
    let group = db.read_as::<Stream>(args[1])?.and_then(|stream| stream.groups().get(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2]))?;
    match filter {
        Some(filter) => filter.write(group, now_ms, reply),
        None => write_summary(group, reply),
    }
    Ok(())
}
