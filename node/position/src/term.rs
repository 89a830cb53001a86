//! A leader's term: 20 bits of a cluster's epoch, and then 36 bits of time in tenths of a second.
//!
//! A new term is greater than every term that its leader has heard of. It must also be greater than
//! those of leaders that it never heard of, and that rests on one of two things:
//!
//! - In a cluster, on the epoch. A majority gives out each epoch once, and in rising order. The time
//!   only orders the restarts of one primary within its epoch, by that node's own clock.
//! - Elsewhere, on the time. A sentinel tells the server that it promotes of the greatest term that it
//!   has seen. Where nobody tells it, the two leaders' clocks must differ by less than the time between
//!   their promotions.

const TIME_BITS: u32 = 36;
const MAX_TIME: u64 = (1 << TIME_BITS) - 1;
/// Greater epochs count as this one, and are ordered by time.
const MAX_EPOCH: u64 = (1 << 20) - 2;
const TICK_MS: u64 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(u64);

impl Term {
    /// The term of a node that nobody has chosen to lead, such as one that starts for the first time.
    pub const FIRST: Self = Self(0);
    /// It fits seven bytes, and leaves the greatest numbers unused.
    pub const MAX: Self = Self(MAX_EPOCH << TIME_BITS | MAX_TIME);

    /// `None` if it is out of range.
    pub fn new(number: u64) -> Option<Self> {
        Some(Self(number)).filter(|term| *term <= Self::MAX)
    }

    pub fn number(self) -> u64 {
        self.0
    }

    /// The term of a node that is chosen to lead now, and has heard of none greater than this one.
    /// Outside a cluster the epoch is 0.
    pub fn after_election(self, epoch: u64, unix_ms: u64) -> Self {
        let epoch = epoch.clamp(self.0 >> TIME_BITS, MAX_EPOCH);
        let time = (unix_ms / TICK_MS).min(MAX_TIME);
        Self(epoch << TIME_BITS | time).max(self.after_restart())
    }

    /// The term of a primary that restarts and goes on unasked. It may have been replaced meanwhile,
    /// so this is the least term that is above its own.
    pub fn after_restart(self) -> Self {
        Self(self.0 + 1).min(Self::MAX)
    }
}
