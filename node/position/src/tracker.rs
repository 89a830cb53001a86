//! One copy's position, as the copy goes from history to history.
//!
//! A copy that enters a history *carries* its position along, and keeps it until it has a write of
//! that history's own term. From then on its position is that term and its offset.

use crate::{Origin, Position, Term};

/// A replica that lags behind more branches than this counts the oldest writes in too early a term.
const MAX_EARLIER_ORIGINS: usize = 8;

/// The default is an empty copy in the first term.
#[derive(Clone, Debug)]
pub struct Tracker {
    /// `None` in a history without a term.
    origin: Option<Origin>,
    /// Those of the histories before, oldest first, whose last writes a replica may have yet to get.
    earlier: Vec<Origin>,
    carried: Option<Position>,
}

impl Default for Tracker {
    fn default() -> Self {
        Self { origin: Some(Origin::default()), earlier: Vec::new(), carried: None }
    }
}

impl Tracker {
    /// For data that a file or a full sync has brought, which is at `offset` in the history `id`.
    pub fn new(id: &str, offset: u64, position: Position) -> Self {
        let origin = Origin::of(id);
        let is_own = position == Position { term: origin.map(|origin| origin.term), offset };
        Self { origin, earlier: Vec::new(), carried: (!is_own).then_some(position) }
    }

    /// The position, given the offset that the stream has reached.
    pub fn position(&self, offset: u64) -> Position {
        self.carried.unwrap_or(self.own_position(offset))
    }

    pub fn origin(&self) -> Option<Origin> {
        self.origin
    }

    /// The greatest term that this copy knows of.
    pub fn greatest_term(&self) -> Term {
        let origins = self.earlier.iter().chain(&self.origin).map(|origin| origin.term);
        origins.chain(self.carried.and_then(|position| position.term)).max().unwrap_or(Term::FIRST)
    }

    /// The copy is at `offset`, and goes on in the history `id`: as its leader, or after a partial resync.
    pub fn enter(&mut self, id: &str, offset: u64) {
        self.carried = Some(self.position(offset));
        if self.earlier.len() == MAX_EARLIER_ORIGINS {
            self.earlier.remove(0);
        }
        self.earlier.extend(self.origin);
        self.origin = Origin::of(id);
    }

    /// The data has changed, by a write that ends at `offset`.
    #[inline]
    pub fn note_write(&mut self, offset: u64) {
        self.carried = self.carried_after_write(offset);
    }

    /// The position that [`Self::note_write`] would lead to.
    pub fn position_after_write(&self, offset: u64) -> Position {
        self.carried_after_write(offset).unwrap_or(self.own_position(offset))
    }

    #[inline]
    fn carried_after_write(&self, offset: u64) -> Option<Position> {
        let carried = self.carried?;
        if self.origin.is_none_or(|origin| origin.covers(offset)) {
            return None;
        }
        let written_in = self.earlier.iter().rfind(|origin| origin.covers(offset));
        Some(Position { term: written_in.map(|origin| origin.term).or(carried.term), offset })
    }

    fn own_position(&self, offset: u64) -> Position {
        Position { term: self.origin.map(|origin| origin.term), offset }
    }

    /// The data belongs to a shard that the node has left, so it counts for nothing in the new one.
    pub fn forget(&mut self) {
        self.carried = Some(Position::EMPTY);
    }
}
