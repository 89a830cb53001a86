//! How current this node's data is, which decides whether it may stand for election.

use keyfleet_position::Position;

use crate::wire::Traits;
use crate::{Dataset, Millis, Settings};

/// How many node timeouts a replica that restarted gives its primary to do the same.
const COLD_WAIT_TIMEOUTS: Millis = 6;

#[derive(Debug)]
pub(crate) struct Freshness {
    dataset: Dataset,
    started_at: Millis,
    /// When the data was last the shard's live data, as its primary or a replica in sync.
    live_at: Option<Millis>,
    /// The data belongs to a shard that this node has left.
    foreign: bool,
}

impl Freshness {
    pub fn new(now: Millis) -> Self {
        Self { dataset: Dataset::default(), started_at: now, live_at: None, foreign: false }
    }

    pub fn observe(&mut self, now: Millis, dataset: Dataset, leading: bool) {
        self.dataset = dataset;
        if dataset.loading {
            (self.started_at, self.live_at) = (now, None);
        } else if dataset.link_up || leading {
            (self.live_at, self.foreign) = (Some(now.saturating_sub(dataset.link_silent_ms)), false);
        }
    }

    pub fn change_primary(&mut self, same_shard: bool) {
        self.dataset.link_up = false;
        if !same_shard {
            (self.live_at, self.foreign) = (None, true);
        }
    }

    pub fn is_loading(&self) -> bool {
        self.dataset.loading
    }

    pub fn is_busy(&self) -> bool {
        self.dataset.busy
    }

    pub fn holds_any_keys(&self) -> bool {
        self.dataset.has_keys
    }

    /// Whether there are keys that belong to this node's present shard.
    pub fn has_keys(&self) -> bool {
        self.dataset.has_keys && !self.foreign && !self.dataset.loading
    }

    pub fn offset(&self) -> u64 {
        if self.foreign || self.dataset.loading { 0 } else { self.dataset.offset }
    }

    pub fn position(&self) -> Position {
        if self.foreign || self.dataset.loading { Position::EMPTY } else { self.dataset.position }
    }

    pub fn is_foreign(&self) -> bool {
        self.foreign
    }

    pub fn is_aof_incomplete(&self) -> bool {
        self.dataset.aof_incomplete
    }

    pub fn traits(&self) -> Traits {
        let mut traits = Traits::empty();
        traits.set(Traits::LOADING, self.dataset.loading);
        traits.set(Traits::HAS_KEYS, self.has_keys());
        traits.set(Traits::LINK_UP, self.dataset.link_up);
        traits.set(Traits::WARM, self.live_at.is_some());
        traits.set(Traits::AOF_INCOMPLETE, self.dataset.aof_incomplete);
        traits
    }

    /// Whether the data is good enough to replace a failed primary's without being asked to.
    pub fn may_stand(&self, now: Millis, settings: &Settings) -> bool {
        let timeout = settings.node_timeout_ms;
        let usable_from = match self.live_at {
            Some(live_at) => live_at + timeout,
            // The primary's disk may hold newer data, and an empty replica would wipe it.
            None if settings.safe_restart => {
                let from = self.started_at + COLD_WAIT_TIMEOUTS * timeout;
                if !self.has_keys() || now < from {
                    return false;
                }
                from
            }
            None => return settings.replica_validity_factor == 0 && !self.dataset.loading,
        };
        let validity = timeout.saturating_mul(settings.replica_validity_factor);
        validity == 0 || now.saturating_sub(usable_from) <= validity.saturating_add(settings.replication_ping_period_ms)
    }
}
