//! Reading entries by their IDs.

use keyfleet_store::types::Stream;
use keyfleet_store::types::sorted_set::Order;

use super::ids::{parse_end, parse_start};
use super::write_entries;
use crate::prelude::*;

pub fn xlen(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.read_as::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

pub fn xrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    range(db, args, (args[2], args[3]), Order::Ascending, reply)
}

pub fn xrevrange(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    range(db, args, (args[3], args[2]), Order::Descending, reply)
}

fn range(db: &mut Db, args: Args, (start, end): (&[u8], &[u8]), order: Order, reply: &mut Replies) -> Outcome {
    let (start, end, mut count) = (parse_start(start)?, parse_end(end)?, usize::MAX);
    for option in args[4..].chunks(2) {
        match option {
            [word, value] if word.eq_ignore_ascii_case(b"COUNT") => count = args::integer(value)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match db.read_as::<Stream>(args[1])?.map(Stream::log) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(log) if order == Order::Ascending => write_entries(log.range(start, end).take(count), reply),
        Some(log) => write_entries(log.range_rev(start, end).take(count), reply),
    }
    Ok(())
}
