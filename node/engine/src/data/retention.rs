//! Whether a key may be removed though no command asked for that, by expiry or by eviction.
//!
//! This is the one place that decides. There are rules for the whole node, and one for each slot: the keys
//! of a *withheld* slot stay whatever their time or the memory says. They are copies of another shard's
//! keys, which may be half built, and which that shard may yet give a longer life.
//!
//! The keyspace leaves withheld slots out of every sweep, sample and listing, and `Db::drop_key`, through
//! which every such removal passes, refuses them.

use keyfleet_config::EvictionPolicy;

use crate::Engine;

/// What becomes of a key whose time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Remove,
    /// On a replica or during a pause it stays, but readers do not see it.
    Hide,
    /// In a replayed stream it is alive until the stream removes it.
    Ignore,
}

/// What a node does when its data is above `maxmemory`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenFull {
    Evict,
    RefuseWrites,
    /// Writes are paused, and eviction with them.
    Wait,
}

impl Engine {
    /// Withholds these slots, in place of any others.
    pub fn withhold_slots(&mut self, slots: Vec<u16>) {
        self.data.keyspace.withhold(slots);
    }

    #[inline]
    pub(crate) fn expiry_mode(&self) -> Expiry {
        let keeps_keys = self.conditions.is_replica() || self.pauses.scope().is_some() || self.scripts.is_busy();
        if keeps_keys || self.clients.import_source.is_some() { Expiry::Hide } else { Expiry::Remove }
    }

    /// Whether to search for expired keys that nobody asks for.
    pub(crate) fn may_sweep(&self) -> bool {
        self.data.sweeps_expired && self.expiry_mode() == Expiry::Remove && !self.conditions.is_loading
    }

    #[inline]
    pub(crate) fn obeys_maxmemory(&self) -> bool {
        let follows_primary = self.conditions.is_replica() && self.config.replica_ignore_maxmemory;
        !self.conditions.is_loading && !follows_primary
    }

    pub(crate) fn when_full(&self) -> WhenFull {
        let must_keep_all = self.nesting > 0 || self.clients.import_source.is_some();
        if self.config.maxmemory_policy == EvictionPolicy::NoEviction || must_keep_all {
            WhenFull::RefuseWrites
        } else if self.expiry_mode() == Expiry::Hide && !self.conditions.is_replica() {
            WhenFull::Wait
        } else {
            WhenFull::Evict
        }
    }
}
