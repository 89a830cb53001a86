//! Moving pending entries to another consumer.

use keyfleet_store::types::stream::{Delivery, Entry as StreamEntry};
use keyfleet_store::types::{Stream, StreamId};

use super::ids::{IdText, parse_id, parse_start};
use super::session::{self, Names, Session};
use super::{no_key_or_group, write_entry};
use crate::prelude::*;

/// XAUTOCLAIM looks at no more than this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

#[derive(Default)]
struct Terms {
    min_idle_ms: i64,
    delivered_at_ms: Option<i64>,
    delivery_count: Option<u64>,
    /// Also claim an entry that is not pending.
    is_forced: bool,
    only_ids: bool,
}

impl Terms {
    /// Returns whether the consumer got the entry.
    fn claim(&self, session: &mut Session, id: StreamId) -> bool {
        let now_ms = session.now_ms;
        let earlier_count = match session.group.pending().get(&id).map(|pending| pending.delivery) {
            Some(old) if self.min_idle_ms <= 0 || now_ms.saturating_sub(old.at_ms) >= self.min_idle_ms => old.count,
            None if self.is_forced => 1,
            _ => return false,
        };
        let at_ms = self.delivered_at_ms.filter(|at_ms| (0..now_ms).contains(at_ms)).unwrap_or(now_ms);
        let count = self.delivery_count.unwrap_or(earlier_count.saturating_add((!self.only_ids).into()));
        session.assign(id, Delivery { at_ms, count });
        true
    }

    fn write(&self, claimed: &[StreamEntry<'_>], reply: &mut Replies) {
        reply.array(claimed.len());
        for &entry in claimed {
            if self.only_ids { reply.bulk(IdText::from(entry.id)) } else { write_entry(entry, reply) }
        }
    }
}

fn number(arg: &[u8], what: &str, command: &str) -> Outcome<i64> {
    args::integer(arg).map_err(|_| error!("ERR Invalid {what} argument for {command}"))
}

fn names<'a>(args: Args<'a>) -> Names<'a> {
    Names { key: args[1], group: args[2], consumer: args[3] }
}

pub fn xclaim(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if db.read_as::<Stream>(args[1])?.is_none_or(|stream| !stream.groups().contains_key(args[2])) {
        return Err(no_key_or_group(args[1], args[2]));
    }
    let mut terms = Terms { min_idle_ms: number(args[4], "min-idle-time", "XCLAIM")?, ..Terms::default() };
    let ids: Vec<_> = args[5..].iter().map_while(|arg| parse_id(arg).ok()).collect();
    let (mut last_id, mut rest) = (StreamId::MIN, &args[5 + ids.len()..]);
    while let Some(word) = rest.split_off_first() {
        let unrecognised = || error!("ERR Unrecognized XCLAIM option '{}'", args::shown(word));
        let mut value = || rest.split_off_first().copied().ok_or_else(unrecognised);
        match &*keyword(word) {
            b"FORCE" => terms.is_forced = true,
            b"JUSTID" => terms.only_ids = true,
            b"IDLE" => terms.delivered_at_ms = db.now_ms().checked_sub(number(value()?, "IDLE option", "XCLAIM")?),
            b"TIME" => terms.delivered_at_ms = Some(number(value()?, "TIME option", "XCLAIM")?),
            b"RETRYCOUNT" => terms.delivery_count = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok(),
            b"LASTID" => last_id = parse_id(value()?)?,
            _ => return Err(unrecognised()),
        }
    }
    session::run(db, names(args), |session| {
        session.group.last_delivered_id = last_id.max(session.group.last_delivered_id);
        let mut claimed = Vec::new();
        for id in ids {
            match session.log.get(id) {
                Some(entry) => claimed.extend(terms.claim(session, id).then_some(entry)),
                None => session.drop_pending(id),
            }
        }
        terms.write(&claimed, reply);
    })
}

pub fn xautoclaim(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let mut terms = Terms { min_idle_ms: number(args[4], "min-idle-time", "XAUTOCLAIM")?, ..Terms::default() };
    let (start, mut count, mut rest) = (parse_start(args[5])?, 100, &args[6..]);
    while let Some(word) = rest.split_off_first() {
        match (&*keyword(word), rest) {
            (b"COUNT", [value, more @ ..]) => {
                (count, rest) = (args::integer_or(value, 1..=i64::MAX / 16, "ERR COUNT must be > 0")? as usize, more)
            }
            (b"JUSTID", _) => terms.only_ids = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    db.read(args[1]);
    session::run(db, names(args), |session| {
        let first_from =
            |session: &Session, id: StreamId| session.group.pending().range(id..).next().map(|(id, _)| *id);
        let (mut next, mut claimed, mut deleted) = (first_from(session, start), Vec::new(), Vec::new());
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let Some(id) = next.filter(|_| claimed.len() + deleted.len() < count) else { break };
            match session.log.get(id) {
                Some(entry) => claimed.extend(terms.claim(session, id).then_some(entry)),
                None => {
                    session.drop_pending(id);
                    deleted.push(IdText::from(id));
                }
            }
            next = id.next().and_then(|id| first_from(session, id));
        }
        reply.array(3);
        reply.bulk(IdText::from(next.unwrap_or_default()));
        terms.write(&claimed, reply);
        reply.bulks(deleted);
    })
}
