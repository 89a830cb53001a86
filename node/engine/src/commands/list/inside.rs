//! Reading and changing a list by position or by content.

use keyfleet_store::types::{End, List};

use crate::commands::collection::{index_range, report_removal, value_of};
use crate::prelude::*;

fn position(list: &List, arg: &[u8]) -> Outcome<Option<usize>> {
    let index = args::integer(arg)?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}

pub fn llen(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.read_as::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

pub fn lindex(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    match db.read_as::<List>(args[1])? {
        Some(list) => reply.bulk_or_null(position(list, args[2])?.and_then(|index| list.get(index))),
        None => reply.null(),
    }
    Ok(())
}

pub fn lrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (start, stop) = (args::integer(args[2])?, args::integer(args[3])?);
    let empty = List::default();
    let list = db.read_as::<List>(args[1])?.unwrap_or(&empty);
    let indexes = index_range(start, stop, list.len());
    reply.array(indexes.len());
    list.range(indexes).for_each(|element| reply.bulk(element));
    Ok(())
}

pub fn lpos(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let bound =
        |arg, error| args::integer_or(arg, 0..=i64::MAX, error).map(|n| if n == 0 { usize::MAX } else { n as usize });
    let (mut rank, mut count, mut max_len, mut rest) = (1, None, usize::MAX, &args[3..]);
    while let Some(word) = rest.split_off_first() {
        match &*keyword(word) {
            b"RANK" => rank = args::integer_in(value_of(&mut rest)?, -i64::MAX..=i64::MAX)?,
            b"COUNT" => count = Some(bound(value_of(&mut rest)?, "ERR COUNT can't be negative")?),
            b"MAXLEN" => max_len = bound(value_of(&mut rest)?, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
        if rank == 0 {
            return Err(Error::new(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let mut found = Vec::new();
    if let Some(list) = db.read_as::<List>(args[1])? {
        let (forwards, backwards) = (&mut (0..).zip(list.iter()), &mut (0..list.len()).rev().zip(list.iter().rev()));
        let elements: &mut dyn Iterator<Item = _> = if rank > 0 { forwards } else { backwards };
        let matches = elements.take(max_len).filter(|(_, element)| *element == args[2]).map(|(index, _)| index);
        found.extend(matches.skip(rank.unsigned_abs() as usize - 1).take(count.unwrap_or(1)));
    }
    match count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index));
    Ok(())
}

pub fn lset(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let limit = db.limits().list;
    let list = db.write_as::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    list.set(position(list, args[2])?.ok_or(Error::new("ERR index out of range"))?, args[3], limit);
    let redundant_bytes = list.redundant_bytes();
    db.note_redundant_bytes(args[1], redundant_bytes);
    db.changed(args[1], Events::LIST, "lset", 1);
    reply.ok();
    Ok(())
}

pub fn linsert(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let offset = match &*keyword(args[2]) {
        b"BEFORE" => 0,
        b"AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let limit = db.limits().list;
    let Some(list) = db.write_as::<List>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|element| element == args[3]) else {
        reply.integer(-1);
        return Ok(());
    };
    list.insert(pivot + offset, args[4], limit);
    reply.count(list.len());
    db.changed(args[1], Events::LIST, "linsert", 1);
    Ok(())
}

pub fn lrem(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (count, limit) = (args::integer_in(args[2], -i64::MAX..=i64::MAX)?, db.limits().list);
    let most = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let Some(list) = db.write_as::<List>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let removed = list.remove(args[3], if count < 0 { End::Back } else { End::Front }, most, limit);
    let is_empty = list.is_empty();
    report_removal(db, args[1], Events::LIST, "lrem", removed, is_empty);
    reply.count(removed);
    Ok(())
}

pub fn ltrim(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (start, stop, limit) = (args::integer(args[2])?, args::integer(args[3])?, db.limits().list);
    if let Some(list) = db.write_as::<List>(args[1])? {
        let (len, kept) = (list.len(), index_range(start, stop, list.len()));
        list.discard(End::Back, len - kept.end, limit);
        list.discard(End::Front, kept.start, limit);
        db.changed(args[1], Events::LIST, "ltrim", len - kept.len());
        if kept.is_empty() {
            db.remove_if_empty(args[1]);
        }
    }
    reply.ok();
    Ok(())
}
