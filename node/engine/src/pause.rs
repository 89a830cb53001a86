//! Holding commands back: by CLIENT PAUSE, or while a primary hands over or shuts down.

use crate::client::ClientId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PauseReason {
    ClientPause,
    Failover,
    Shutdown,
    SlotMove,
    Migrate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseScope {
    /// All that could change the data or add to the stream of effects, expiry and eviction included.
    Writes,
    All,
}

#[derive(Default)]
pub struct Pauses {
    active: Vec<(PauseReason, PauseScope, i64)>,
    pub(crate) waiting: Vec<ClientId>,
}

impl Pauses {
    #[inline]
    pub fn scope(&self) -> Option<PauseScope> {
        self.active.iter().map(|&(_, scope, _)| scope).max()
    }

    /// The widest pause, and when it ends.
    pub fn widest(&self) -> Option<(PauseReason, PauseScope, i64)> {
        self.active.iter().copied().max_by_key(|&(_, scope, until_ms)| (scope, until_ms))
    }

    pub fn has(&self, reason: PauseReason) -> bool {
        self.active.iter().any(|pause| pause.0 == reason)
    }

    /// A second pause for the same reason can only widen or lengthen the first.
    pub fn start(&mut self, reason: PauseReason, scope: PauseScope, until_ms: i64) {
        match self.active.iter_mut().find(|pause| pause.0 == reason) {
            Some(pause) => *pause = (reason, pause.1.max(scope), pause.2.max(until_ms)),
            None => self.active.push((reason, scope, until_ms)),
        }
    }

    /// Ends the pauses that match, and returns the clients that should try again.
    pub(crate) fn end_where(&mut self, ends: impl Fn(PauseReason, i64) -> bool) -> Vec<ClientId> {
        let before = self.active.len();
        self.active.retain(|&(reason, _, until_ms)| !ends(reason, until_ms));
        if self.active.len() < before { std::mem::take(&mut self.waiting) } else { Vec::new() }
    }

    pub(crate) fn next_end_ms(&self) -> Option<i64> {
        self.active.iter().map(|&(_, _, until_ms)| until_ms).min()
    }
}
