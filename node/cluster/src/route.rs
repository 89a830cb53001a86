//! Where a command on a slot should run.

use crate::health::Outage;
use crate::{Node, Settings, Slot, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Shard pub/sub, which any node of the shard serves and which moves no keys.
    Channel,
}

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub slot: Slot,
    pub access: Access,
    /// The client sent READONLY.
    pub replica_reads: bool,
    /// The client sent ASKING.
    pub asking: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Route<'a> {
    Serve,
    /// The slot is leaving: serve if every key is here, ASK if none is, else TRYAGAIN.
    Migrating(&'a Node),
    /// The slot is arriving: serve, unless there are several keys and some are not here yet.
    Importing,
    Moved(&'a Node),
    Unassigned,
    Down,
    /// The cluster is down, but a read would have been served.
    DownForWrites,
}

#[inline]
pub(crate) fn route<'a>(
    query: Query,
    outage: Option<Outage>,
    topology: &'a Topology,
    settings: &Settings,
) -> Route<'a> {
    let Query { slot, access, .. } = query;
    let myself = &topology.myself;
    let mine = myself.slots.contains(slot);
    if mine && outage.is_none() && topology.migrating.is_empty() {
        return Route::Serve;
    }
    let my_primary = topology.my_primary().filter(|primary| primary.slots.contains(slot));
    let Some(owner) = my_primary.or_else(|| topology.owner(slot)) else {
        return Route::Unassigned;
    };
    match (outage, access) {
        (None, _) => {}
        (Some(Outage::Recovering), _) => return Route::Down,
        (Some(_), Access::Channel) if settings.allow_shard_channels_when_down => {}
        (Some(_), Access::Read) if settings.allow_reads_when_down => {}
        (Some(_), Access::Write) if settings.allow_reads_when_down => return Route::DownForWrites,
        (Some(_), _) => return Route::Down,
    }
    let replica_serves = match access {
        Access::Read => query.replica_reads,
        Access::Write => false,
        Access::Channel => true,
    };
    if mine {
        let target = topology.migrating.get(&slot).and_then(|id| topology.get(*id));
        target.filter(|_| access != Access::Channel).map_or(Route::Serve, Route::Migrating)
    } else if query.asking && topology.importing.contains_key(&slot) {
        Route::Importing
    } else if my_primary.is_some() && replica_serves {
        Route::Serve
    } else {
        Route::Moved(owner)
    }
}
