//! What a replication id says about its history.
//!
//! ```text
//! 6b660   1         14 digits   12 digits       8 digits
//! mark    version   term        branch offset   random
//! ```
//!
//! To other servers this is 40 hexadecimal digits like any other id, so it passes unchanged through
//! their PSYNC, INFO and files. A history of the first term branches from nothing, and has random
//! digits in place of the offset.

use crate::Term;

const PREFIX: &str = "6b6601";
const ID_DIGITS: usize = 40;
const TERM_DIGITS: usize = 14;
const OFFSET_DIGITS: usize = 12;
/// A later branch is recorded as this offset, so a replica that is behind it enters the term too soon.
const MAX_OFFSET: u64 = (1 << (4 * OFFSET_DIGITS)) - 1;

/// Where a history begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub term: Term,
    /// The bytes up to here were written in earlier terms.
    pub offset: u64,
}

impl Origin {
    /// `None` for an id that another server or an older node has made.
    pub fn of(id: &str) -> Option<Self> {
        if id.len() != ID_DIGITS || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        let (term, rest) = id.strip_prefix(PREFIX)?.split_at(TERM_DIGITS);
        let term = Term::new(u64::from_str_radix(term, 16).ok()?)?;
        let offset = if term == Term::FIRST { 0 } else { u64::from_str_radix(&rest[..OFFSET_DIGITS], 16).ok()? };
        Some(Self { term, offset })
    }

    /// An id for a history that begins here. It keeps the end of `random_id`, which has 40 digits.
    pub fn id(self, random_id: &str) -> String {
        let mut id = format!("{PREFIX}{:0TERM_DIGITS$x}", self.term.number());
        if self.term != Term::FIRST {
            id += &format!("{:0OFFSET_DIGITS$x}", self.offset.min(MAX_OFFSET));
        }
        let random_digits = &random_id[id.len()..];
        id + random_digits
    }

    /// Whether a stream that has reached `offset` ends in this history's own term.
    pub(crate) fn covers(self, offset: u64) -> bool {
        offset > self.offset || self.term == Term::FIRST
    }
}
