//! The three ways to name a range of a sorted set.

use std::ops::Range;

use keyfleet_store::types::SortedSet;

use crate::commands::collection::index_range;
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between members.
#[derive(Clone, Copy)]
pub enum Cut<T> {
    Start,
    Below(T),
    Above(T),
    End,
}

pub enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Names(Cut<&'a [u8]>, Cut<&'a [u8]>),
}

/// A number as C's `strtod` reads all of a text: nothing is 0, and too large is infinite.
pub fn lenient_double(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    let overflowing = || str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan());
    keyfleet_resp::parse_double(text).or_else(overflowing)
}

fn cut<T>(value: T, is_inclusive: bool, is_upper: bool) -> Cut<T> {
    if is_inclusive == is_upper { Cut::Above(value) } else { Cut::Below(value) }
}

fn score_cut(arg: &[u8], is_upper: bool) -> Outcome<Cut<f64>> {
    let number = arg.strip_prefix(b"(").unwrap_or(arg);
    let score = lenient_double(number).ok_or(Error::new("ERR min or max is not a float"))?;
    Ok(cut(score, number.len() == arg.len(), is_upper))
}

fn name_cut(arg: &[u8], is_upper: bool) -> Outcome<Cut<&[u8]>> {
    match arg {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [bracket @ (b'[' | b'('), name @ ..] => Ok(cut(name, *bracket == b'[', is_upper)),
        _ => Err(Error::new("ERR min or max not valid string range item")),
    }
}

impl<T: PartialOrd> Cut<T> {
    fn follows(&self, value: T) -> bool {
        match self {
            Self::Start => false,
            Self::Below(bound) => value < *bound,
            Self::Above(bound) => value <= *bound,
            Self::End => true,
        }
    }
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(args::integer(min)?, args::integer(max)?),
            By::Score => Self::Scores(score_cut(min, false)?, score_cut(max, true)?),
            By::Name => Self::Names(name_cut(min, false)?, name_cut(max, true)?),
        })
    }

    pub fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(start, stop) => return index_range(*start, *stop, set.len()),
            Self::Scores(min, max) => [min, max].map(|cut| set.count_scores_while(|score| cut.follows(score))),
            Self::Names(min, max) => [min, max].map(|cut| set.count_members_while(|name| cut.follows(name))),
        };
        start..end.max(start)
    }
}
