//! What the commands of lists, hashes, sets and sorted sets share.

use std::ops::Range;

use keyfleet_resp::parse_integer;

use super::scan::{ScanKind, ScanOptions, parse_cursor};
use crate::data::Collection;
use crate::prelude::*;

/// A replicated command that lists elements lists at most this many, so none is too large to take.
pub const MAX_ELEMENTS_PER_EFFECT: usize = 1024;

pub const UNORDERED: &[&str] = &["nondeterministic_output_order"];
pub const RANDOM: &[&str] = &["nondeterministic_output"];

/// The positions from `start` to `stop`, both included. Negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let place = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = place(stop).saturating_add(1).clamp(0, len as i64);
    place(start).clamp(0, end) as usize..end as usize
}

/// Takes the argument that an option needs.
pub fn value_of<'a>(rest: &mut Args<'a>) -> Outcome<&'a [u8]> {
    rest.split_off_first().copied().ok_or(Error::SYNTAX)
}

/// The count of LPOP and its kind, which may be left out.
pub fn optional_count(args: Args, too_many: impl FnOnce() -> Error) -> Outcome<Option<usize>> {
    if args.len() > 3 { Err(too_many()) } else { args.get(2).map(|count| args::count(count)).transpose() }
}

/// The bound of SINTERCARD and ZINTERCARD, where 0 is none.
pub fn cardinality_limit(arg: &[u8]) -> Outcome<usize> {
    let limit = args::integer_or(arg, 0..=i64::MAX, "ERR LIMIT can't be negative")?;
    Ok(if limit == 0 { usize::MAX } else { limit as usize })
}

pub fn key_count(arg: &[u8]) -> Outcome<usize> {
    Ok(args::integer_or(arg, 1..=i64::MAX, "ERR numkeys should be greater than 0")? as usize)
}

/// Reports elements that have been taken out of a collection, and removes it if they were the last.
pub fn report_removal(db: &mut Db, key: &[u8], class: Events, event: &'static str, count: usize, is_empty: bool) {
    if count > 0 {
        db.changed(key, class, event, count);
        if is_empty {
            db.remove_if_empty(key);
        }
    }
}

/// Makes `result` the key's value, or deletes the key if it is empty. Replies with its size.
pub fn store(db: &mut Db, key: &[u8], result: Object, class: Events, event: &'static str, reply: &mut Replies) {
    reply.count(result.element_count());
    if result.is_empty_collection() {
        db.delete(key);
    } else {
        db.put(key, OwnedValue::Object(result), None);
        db.changed(key, class, event, 1);
    }
}

/// Replicates `prefix` followed by the elements, in as many commands as they need.
pub fn propagate_in_batches(db: &mut Db, prefix: Args, elements: &[impl AsRef<[u8]>]) {
    for batch in elements.chunks(MAX_ELEMENTS_PER_EFFECT) {
        db.propagate(&prefix.iter().copied().chain(batch.iter().map(AsRef::as_ref)).collect::<Vec<_>>());
    }
}

/// The first of the keys that exists. Every key before it and itself must have the type.
pub fn first_present<'a, T: Collection>(db: &mut Db, keys: Args<'a>) -> Outcome<Option<&'a [u8]>> {
    for key in keys {
        if db.exists(key) && db.get_as::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Waits if the client can, and otherwise answers as a timeout does.
pub fn block_or_time_out(db: &mut Db, wait: Wait, reply: &mut Replies) {
    if db.can_block() { db.block(wait) } else { reply.null_array() }
}

/// The arguments of LMPOP and ZMPOP.
pub struct MultiPop<'a, Side> {
    pub keys: Args<'a>,
    pub side: Side,
    pub count: usize,
}

impl<'a, Side> MultiPop<'a, Side> {
    /// Takes the arguments from the number of keys on.
    pub fn parse(args: Args<'a>, parse_side: fn(&[u8]) -> Outcome<Side>) -> Outcome<Self> {
        let (keys, mut rest) = args[1..].split_at_checked(key_count(args[0])?).ok_or(Error::SYNTAX)?;
        let side = parse_side(value_of(&mut rest)?)?;
        let mut count = 1;
        if let [word, value, more @ ..] = rest
            && word.eq_ignore_ascii_case(b"COUNT")
        {
            count = parse_integer(value)
                .filter(|&count| count > 0)
                .ok_or(Error::new("ERR count should be greater than 0"))?;
            rest = more;
        }
        if rest.is_empty() { Ok(Self { keys, side, count: count as usize }) } else { Err(Error::SYNTAX) }
    }
}

/// Runs HSCAN, SSCAN or ZSCAN. `step` visits the elements at a cursor, writes those that the
/// options match, and returns the next cursor.
pub fn scan<T: Collection>(
    db: &mut Db,
    args: Args,
    kind: ScanKind,
    reply: &mut Replies,
    step: impl Fn(&T, u64, &mut ScanPage) -> u64,
) -> Outcome {
    parse_cursor(args[2])?;
    let (mut cursor, mut strings, mut written) = (0, Replies::default(), 0);
    if let Some(collection) = db.read_as::<T>(args[1])? {
        let options = ScanOptions::parse(&args[2..], kind)?;
        cursor = options.run(|cursor, seen| {
            step(
                collection,
                cursor,
                &mut ScanPage { options: &options, seen, strings: &mut strings, written: &mut written },
            )
        });
    }
    reply.array(2);
    reply.bulk_integer(cursor);
    reply.array(written);
    reply.append(&mut strings);
    Ok(())
}

pub struct ScanPage<'a> {
    options: &'a ScanOptions<'a>,
    seen: &'a mut usize,
    strings: &'a mut Replies,
    written: &'a mut usize,
}

impl ScanPage<'_> {
    pub fn offer(&mut self, name: &[u8], value: Option<&[u8]>) {
        *self.seen += 1;
        if self.options.matches(name) {
            for string in [name].into_iter().chain(value.filter(|_| !self.options.without_values)) {
                self.strings.bulk(string);
                *self.written += 1;
            }
        }
    }
}

/// How a reply lists elements that may each have a value or a score.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Alone,
    /// Element, value, element, value.
    Flat,
    /// An array of two for each element.
    Nested,
}

impl Layout {
    pub fn new(with_values: bool, reply: &Replies) -> Self {
        match (with_values, reply.is_resp3()) {
            (false, _) => Self::Alone,
            (true, false) => Self::Flat,
            (true, true) => Self::Nested,
        }
    }

    pub fn start(self, count: usize, reply: &mut Replies) {
        reply.array(if self == Self::Flat { 2 * count } else { count });
    }

    #[inline]
    pub fn write(self, element: &[u8], reply: &mut Replies, value: impl FnOnce(&mut Replies)) {
        if self == Self::Nested {
            reply.array(2);
        }
        reply.bulk(element);
        if self != Self::Alone {
            value(reply);
        }
    }
}
