//! Adding and removing entries. A replica gets the ID that was chosen, and the length that an
//! approximate trim came to, since its blocks may be cut elsewhere.

use keyfleet_store::types::stream::{Keep, Log, Precision};
use keyfleet_store::types::{Stream, StreamId};
use smallvec::SmallVec;

use super::ids::{IdText, parse_id, parse_number};
use crate::commands::collection::value_of;
use crate::prelude::*;

/// How much an approximate trim removes at most when no LIMIT is given.
const TRIMMED_BLOCKS: usize = 100;
const MAX_TRIMMED_ENTRIES: usize = 1_000_000;

#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
    must_exist: bool,
}

fn non_negative(arg: &[u8], option: &str) -> Outcome<usize> {
    usize::try_from(args::integer(arg)?).map_err(|_| error!("ERR The {option} argument must be >= 0."))
}

impl Options {
    /// Takes options off the front of `rest`, up to the first word that is none.
    fn parse(rest: &mut Args) -> Outcome<Self> {
        let mut options = Self::default();
        while let [word, after @ ..] = *rest {
            *rest = match (&*keyword(word), after) {
                (b"MAXLEN" | b"MINID", [_, ..]) if options.keep.is_some() => {
                    return Err(Error::new(
                        "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                    ));
                }
                (
                    name @ (b"MAXLEN" | b"MINID"),
                    [mode @ (b"~" | b"="), threshold, more @ ..] | [mode @ threshold, more @ ..],
                ) => {
                    options.is_approximate = *mode == b"~";
                    options.keep = Some(match name {
                        b"MAXLEN" => Keep::Newest(non_negative(threshold, "MAXLEN")?),
                        _ => Keep::From(parse_id(threshold)?),
                    });
                    more
                }
                (b"LIMIT", [limit, more @ ..]) => {
                    options.limit = Some(non_negative(limit, "LIMIT")?);
                    more
                }
                (b"NOMKSTREAM", _) => {
                    options.must_exist = true;
                    after
                }
                _ => break,
            };
        }
        Ok(options)
    }

    fn trim(&self, db: &Db) -> Outcome<Option<(Keep, Precision)>> {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::new("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"));
        }
        let precision = match (self.is_approximate, self.limit) {
            // Redis replicates a trim as an exact one, and leaves its LIMIT in.
            _ if db.is_replaying() && !self.is_approximate => Precision::Exact,
            (false, None) => Precision::Exact,
            (false, Some(_)) => {
                return Err(Error::new("ERR syntax error, LIMIT cannot be used without the special ~ option"));
            }
            (true, Some(0)) => Precision::WholeBlocks { most: usize::MAX },
            (true, Some(most)) => Precision::WholeBlocks { most },
            (true, None) => {
                let block_entries = Some(db.limits().stream.entries).filter(|&entries| entries > 0).unwrap_or(100);
                Precision::WholeBlocks { most: block_entries.saturating_mul(TRIMMED_BLOCKS).min(MAX_TRIMMED_ENTRIES) }
            }
        };
        Ok(self.keep.map(|keep| (keep, precision)))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Any,
    InMillisecond(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Outcome<Self> {
        match arg {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] => parse_number(ms).map(Self::InMillisecond),
            _ => parse_id(arg).map(Self::Exactly),
        }
    }

    fn after(self, last: StreamId, now_ms: i64) -> Outcome<StreamId> {
        let next = last
            .next()
            .ok_or(Error::new("ERR The stream has exhausted the last possible ID, unable to add more items"))?;
        let id = match self {
            Self::Any => next.max(StreamId { ms: now_ms as u64, seq: 0 }),
            Self::InMillisecond(ms) if ms == next.ms => next,
            Self::InMillisecond(ms) => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        };
        if id > last {
            Ok(id)
        } else {
            Err(Error::new("ERR The ID specified in XADD is equal or smaller than the target stream top item"))
        }
    }
}

pub fn xadd(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, mut rest) = (args[1], &args[2..]);
    let options = Options::parse(&mut rest)?;
    let new_id = rest.split_off_first().map(|arg| NewId::parse(arg)).transpose()?;
    let (trim, pairs) = (options.trim(db)?, rest);
    let new_id =
        new_id.filter(|_| !pairs.is_empty() && pairs.len().is_multiple_of(2)).ok_or_else(|| Error::arity("xadd"))?;
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if options.must_exist && !db.exists(key) {
        reply.null();
        return Ok(());
    }
    let (now_ms, limit) = (db.now_ms(), db.limits().stream);
    let log = db.write_or_create::<Stream>(key)?.log_mut();
    let id = new_id.after(log.last_id, now_ms)?;
    log.append(id, pairs, limit);
    let trimmed = trim.map_or(0, |(keep, precision)| log.trim(keep, precision));
    let (id, len) = (IdText::from(id), log.len());
    db.changed(key, Events::STREAM, "xadd", 1);
    let (mut digits, mut effect) = (itoa::Buffer::new(), SmallVec::<[&[u8]; 16]>::from_slice(&args[..2]));
    if trimmed > 0 {
        db.notify(key, Events::STREAM, "xtrim");
        effect.extend_from_slice(&[b"MAXLEN", b"=", digits.format(len).as_bytes()]);
    }
    effect.push(id.as_ref());
    effect.extend_from_slice(pairs);
    db.propagate(&effect);
    reply.bulk(&id);
    Ok(())
}

pub fn xtrim(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let mut rest = &args[2..];
    let options = Options::parse(&mut rest)?;
    if !rest.is_empty() || options.must_exist {
        return Err(Error::SYNTAX);
    }
    if options.keep.is_none() && options.limit.is_none_or(|limit| limit == 0) {
        return Err(Error::new("ERR syntax error, XTRIM must be called with a trimming strategy"));
    }
    let trim = options.trim(db)?;
    let Some(log) = db.write_as::<Stream>(args[1])?.map(Stream::log_mut) else {
        reply.integer(0);
        return Ok(());
    };
    let (trimmed, len) = (trim.map_or(0, |(keep, precision)| log.trim(keep, precision)), log.len());
    if trimmed > 0 {
        db.changed(args[1], Events::STREAM, "xtrim", trimmed);
        db.propagate(&[args[0], args[1], b"MAXLEN", b"=", itoa::Buffer::new().format(len).as_bytes()]);
    }
    reply.count(trimmed);
    Ok(())
}

pub fn xdel(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let Some(log) = db.write_as::<Stream>(args[1])?.map(Stream::log_mut) else {
        reply.integer(0);
        return Ok(());
    };
    let ids = args[2..].iter().map(|arg| parse_id(arg)).collect::<Outcome<Vec<_>>>()?;
    let removed = ids.into_iter().filter(|&id| log.remove(id)).count();
    if removed > 0 {
        db.changed(args[1], Events::STREAM, "xdel", removed);
    }
    reply.count(removed);
    Ok(())
}

fn id_too_small(than: &str) -> Error {
    error!("ERR The ID specified in XSETID is smaller than {than}")
}

pub fn xsetid(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (id, mut entries_added, mut max_deleted_id, mut rest) = (parse_id(args[2])?, None, StreamId::MIN, &args[3..]);
    while let Some(word) = rest.split_off_first() {
        match (&*keyword(word), value_of(&mut rest)?) {
            (b"ENTRIESADDED", count) => {
                let count = u64::try_from(args::integer(count)?);
                entries_added = Some(count.map_err(|_| Error::new("ERR entries_added must be positive"))?);
            }
            (b"MAXDELETEDID", deleted) => max_deleted_id = parse_id(deleted)?,
            _ => return Err(Error::SYNTAX),
        }
        if id < max_deleted_id {
            return Err(id_too_small("the provided max_deleted_entry_id"));
        }
    }
    let log = db.write_as::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?.log_mut();
    check_counters(log, id, entries_added)?;
    log.last_id = id;
    log.entries_added = entries_added.unwrap_or(log.entries_added);
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    db.changed(args[1], Events::STREAM, "xsetid", 1);
    reply.ok();
    Ok(())
}

fn check_counters(log: &Log, last_id: StreamId, entries_added: Option<u64>) -> Outcome {
    if last_id < log.max_deleted_id {
        return Err(id_too_small("current max_deleted_entry_id"));
    }
    if log.last().is_some_and(|entry| last_id < entry.id) {
        return Err(id_too_small("the target stream top item"));
    }
    if entries_added.is_some_and(|count| count < log.len() as u64) {
        return Err(Error::new("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    Ok(())
}
