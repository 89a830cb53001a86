//! The arguments of SORT.

use std::ops::Range;

use super::pattern;
use crate::prelude::*;
use crate::table::KeyPositions;

#[derive(Default)]
pub struct Options<'a> {
    pub by: Option<&'a [u8]>,
    /// A BY pattern without `*` gives every element the same weight.
    pub keeps_order: bool,
    pub gets: Vec<&'a [u8]>,
    pub is_descending: bool,
    pub is_alphabetic: bool,
    pub destination: Option<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
}

/// A pattern names keys that neither ACL nor slot routing has seen.
#[derive(Clone, Copy)]
pub struct PatternRules {
    pub reads_every_key: bool,
}

impl PatternRules {
    fn check(self, db: &Db, key: &[u8], option: &str, pattern: &[u8]) -> Outcome {
        if db.config.cluster_enabled && pattern != b"#" && !pattern::stays_in_slot_of(db, pattern, key) {
            return Err(error!(
                "ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
            ));
        }
        if !self.reads_every_key {
            return Err(error!("ERR {option} option of SORT denied due to insufficient ACL permissions."));
        }
        Ok(())
    }
}

impl<'a> Options<'a> {
    pub fn parse(db: &Db, args: Args<'a>, may_store: bool, rules: PatternRules) -> Outcome<Self> {
        let (mut options, mut rest) = (Self::default(), &args[2..]);
        while let Some(word) = rest.split_off_first() {
            match (&*keyword(word), rest) {
                (b"ASC", _) => options.is_descending = false,
                (b"DESC", _) => options.is_descending = true,
                (b"ALPHA", _) => options.is_alphabetic = true,
                (b"LIMIT", [offset, count, more @ ..]) => {
                    options.offset = args::integer(offset)?.max(0) as usize;
                    (options.count, rest) = (args::integer(count)?.try_into().ok(), more);
                }
                (b"STORE", [key, more @ ..]) if may_store => (options.destination, rest) = (Some(*key), more),
                (b"BY", [pattern, more @ ..]) if !pattern.contains(&b'*') => (options.keeps_order, rest) = (true, more),
                (b"BY", [pattern, more @ ..]) => {
                    rules.check(db, args[1], "BY", pattern)?;
                    (options.by, rest) = (Some(*pattern), more);
                }
                (b"GET", [pattern, more @ ..]) => {
                    rules.check(db, args[1], "GET", pattern)?;
                    options.gets.push(pattern);
                    rest = more;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// The positions that LIMIT selects among so many sorted elements.
    pub fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        start..start + self.count.unwrap_or(len).min(len - start)
    }
}

/// The last STORE is the one that counts.
pub fn keys_of_sort(args: Args) -> Option<KeyPositions> {
    let (mut index, mut destination) = (2, None);
    while index + 1 < args.len() {
        index += match &*keyword(args[index]) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" => {
                destination = Some((index + 1, OW | UPDATE));
                2
            }
            _ => 1,
        };
    }
    Some([(1, RO | ACCESS)].into_iter().chain(destination).collect())
}
