//! A planned change of primary that loses nothing: the primary stops writes and states its final
//! offset, the replica reaches it, and then it calls a forced election.
//!
//! A replica starts one with CLUSTER FAILOVER. A primary starts one when it shuts down, or when it
//! has restarted with older data than a replica's.
//!
//! A replica whose AOF is not complete could acknowledge no write, so it is neither asked to take over
//! nor asks to. The exception is the heir of a restarted primary, which has the newest data.

use keyfleet_position::Ranking;
use tracing::{info, warn};

use crate::freshness::Freshness;
use crate::node::Node;
use crate::outbox::{Outbox, To};
use crate::wire::{Beat, Body, Header, MessageFlags, Traits};
use crate::{Millis, NodeId, Topology};

/// How long a replica tries to take over.
pub const HANDOVER_TIMEOUT_MS: Millis = 5000;
/// Writes stay stopped for longer, so that none is taken while the replica may still win.
const PAUSE_MS: Millis = 2 * HANDOVER_TIMEOUT_MS;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Handover {
    #[default]
    Idle,
    /// A replica was told to take over, and leaves its primary writing until it is fit to.
    Requested { until: Millis },
    /// A replica waits to learn the final offset, and then to reach it.
    CatchingUp { until: Millis, target: Option<u64> },
    /// A replica may call its election.
    Standing { until: Millis },
    /// A primary has stopped writes. `offered` says that it was its own idea.
    Paused { until: Millis, heir: NodeId, offered: bool },
}

impl Handover {
    pub fn request(now: Millis) -> Self {
        Self::Requested { until: now + HANDOVER_TIMEOUT_MS }
    }

    pub fn force(now: Millis) -> Self {
        Self::Standing { until: now + HANDOVER_TIMEOUT_MS }
    }

    pub fn pause(now: Millis, heir: NodeId, offered: bool, outbox: &mut Outbox) -> Self {
        info!("Stopping writes so that replica {heir} can take over.");
        outbox.beat(To::Node(heir), Beat::Ping);
        Self::Paused { until: now + PAUSE_MS, heir, offered }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }

    pub fn is_paused(&self) -> bool {
        matches!(self, Self::Paused { .. })
    }

    pub fn is_standing(&self) -> bool {
        matches!(self, Self::Standing { .. })
    }

    /// The replica that this primary has asked to take over.
    pub fn offered_to(&self) -> Option<NodeId> {
        match *self {
            Self::Paused { heir, offered: true, .. } => Some(heir),
            _ => None,
        }
    }

    /// Reads a packet from this replica's primary.
    pub fn hear_primary(&mut self, now: Millis, header: &Header) {
        if !header.message_flags.contains(MessageFlags::PAUSED) {
            return;
        }
        let offered = header.traits.is_some_and(|traits| traits.contains(Traits::TAKE_OVER));
        match self {
            Self::Idle | Self::Requested { .. } if offered => {
                info!("My primary asks me to take over.");
                let until = now + HANDOVER_TIMEOUT_MS;
                *self = Self::CatchingUp { until, target: Some(header.offset) };
            }
            Self::CatchingUp { target, .. } => *target = (*target).max(Some(header.offset)),
            _ => {}
        }
    }

    pub fn advance(&mut self, now: Millis, freshness: &Freshness, topology: &Topology, outbox: &mut Outbox) {
        let primary_restarted = || topology.my_primary().is_some_and(|primary| primary.has_trait(Traits::RECOVERING));
        let is_fit = || !freshness.is_aof_incomplete() || primary_restarted();
        let has_reached = |target| !freshness.is_loading() && freshness.offset() >= target;
        match *self {
            Self::Requested { until } if now > until => {
                warn!("Manual failover timed out: the AOF of this replica is not complete yet.");
                *self = Self::Idle;
            }
            Self::CatchingUp { until, .. } | Self::Standing { until } | Self::Paused { until, .. } if now > until => {
                warn!("Manual failover timed out.");
                *self = Self::Idle;
            }
            Self::Requested { until } if is_fit() => {
                if let Some(primary) = topology.myself.primary() {
                    outbox.send(To::Node(primary), Body::PauseRequest);
                }
                *self = Self::CatchingUp { until, target: None };
            }
            Self::CatchingUp { until, target: Some(target) } if has_reached(target) && is_fit() => {
                info!("All primary replication stream processed, manual failover can start.");
                *self = Self::Standing { until };
            }
            _ => {}
        }
    }

    /// Repeats a paused primary's final offset, in case the heir missed it.
    pub fn remind(&self, final_offset: u64, topology: &Topology, outbox: &mut Outbox) {
        let Self::Paused { heir, offered, .. } = *self else { return };
        let Some(heir) = topology.get(heir) else { return };
        // Redis and Valkey cannot be asked to take over, but they replace a primary that failed.
        if offered && heir.contact.traits.is_none() && heir.offset >= final_offset {
            outbox.send(To::Everyone, Body::Fail(topology.myself.id));
        }
        outbox.beat(To::Node(heir.id), Beat::Ping);
    }
}

/// The replica that can take over from this primary soonest, if any can.
pub(crate) fn best_heir(topology: &Topology) -> Option<NodeId> {
    let ranking = Ranking::among(willing_replicas(topology).map(|node| node.position));
    willing_replicas(topology)
        .filter(|node| !node.has_trait(Traits::AOF_INCOMPLETE))
        .max_by_key(|node| (node.is_keyfleet(), ranking.rank(node.position)))
        .map(|node| node.id)
}

/// The replicas that are in sync, and may lead.
pub(crate) fn willing_replicas(topology: &Topology) -> impl Iterator<Item = &Node> {
    let in_sync = |node: &Node| match node.contact.traits {
        Some(traits) => traits.contains(Traits::LINK_UP),
        None => node.offset > 0,
    };
    topology.replicas_of(topology.myself.id).filter(move |node| node.is_up() && !node.no_failover && in_sync(node))
}
