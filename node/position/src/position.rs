//! Where one copy's data stands. In INFO and in files it is `version=1,term=TERM,offset=OFFSET`, with
//! `unknown` for no term.

use std::fmt;

use crate::{Origin, Ranking, Term};

/// It has no order of its own, since copies without a term are ranked by their company. See [`Ranking`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The term of the last write. `None` if its leader had none, or the copy's server cannot tell.
    pub term: Option<Term>,
    /// How far the copy has followed that term's stream.
    pub offset: u64,
}

impl Position {
    /// A copy that has none of the shard's writes.
    pub const EMPTY: Self = Self { term: Some(Term::FIRST), offset: 0 };
    /// The field of INFO replication that shows it.
    pub const INFO_FIELD: &str = "data_position";

    pub fn without_term(offset: u64) -> Self {
        Self { term: None, offset }
    }

    /// What a replication id and an offset tell by themselves. Up to the branch point they tell no term.
    pub fn in_history(id: &str, offset: u64) -> Self {
        let origin = Origin::of(id).filter(|origin| origin.covers(offset));
        Self { term: origin.map(|origin| origin.term), offset }
    }

    /// The position of any server, given a way to read the fields of its INFO.
    pub fn from_info<'a>(field: impl Fn(&'static str) -> Option<&'a str>) -> Self {
        field(Self::INFO_FIELD).and_then(Self::parse).unwrap_or_else(|| {
            let number = |name| field(name)?.parse().ok();
            let offset = number("slave_repl_offset").or_else(|| number("master_repl_offset"));
            Self::in_history(field("master_replid").unwrap_or_default(), offset.unwrap_or(0))
        })
    }

    /// `None` for a damaged text, or one of another version.
    pub fn parse(text: &str) -> Option<Self> {
        let (term, offset) = text.strip_prefix("version=1,term=")?.split_once(",offset=")?;
        let term = if term == "unknown" { None } else { Some(Term::new(term.parse().ok()?)?) };
        let offset = offset.parse::<i64>().ok()?.try_into().ok()?;
        Some(Self { term, offset })
    }

    /// The comparison, for two copies alone.
    pub fn is_newer_than(self, other: Self) -> bool {
        let ranking = Ranking::among([self, other]);
        ranking.rank(self) > ranking.rank(other)
    }

    /// The same, but false where that rests on a guess at a term.
    pub fn is_surely_newer_than(self, other: Self) -> bool {
        self.term.is_some() && other.term.is_some() && self.is_newer_than(other)
    }
}

impl Default for Position {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.term {
            Some(term) => write!(f, "version=1,term={},offset={}", term.number(), self.offset),
            None => write!(f, "version=1,term=unknown,offset={}", self.offset),
        }
    }
}
