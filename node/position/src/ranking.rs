//! The one comparison: by term, and then by offset.
//!
//! A copy without a term is taken to be in the greatest term among the candidates. So it meets the best
//! of them by offset, as it would in Redis, and the others are still ordered by what is known of them.
//! Comparing pair by pair would be no order: a stale copy can pass one without a term by its offset,
//! which passes the newest in the same way.

use crate::{Position, Term};

/// Redis gives a replica that has never synced this offset.
const UNSYNCED_OFFSET: u64 = 1;

/// The order among one set of copies.
#[derive(Clone, Copy, Debug)]
pub struct Ranking {
    greatest_term: Term,
}

/// Greater is newer. Only ranks from the same [`Ranking`] may be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    term: Term,
    offset: u64,
}

impl Ranking {
    pub fn among(positions: impl IntoIterator<Item = Position>) -> Self {
        let greatest_term = positions.into_iter().filter_map(|position| position.term).max();
        Self { greatest_term: greatest_term.unwrap_or(Term::FIRST) }
    }

    pub fn rank(self, Position { term, offset }: Position) -> Rank {
        let assumed = if offset > UNSYNCED_OFFSET { self.greatest_term } else { Term::FIRST };
        Rank { term: term.unwrap_or(assumed), offset }
    }
}
