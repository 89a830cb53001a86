//! `cluster_state`: whether this node may serve keys.

use tracing::{info, warn};

use crate::outbox::{Outbox, To};
use crate::wire::Beat;
use crate::{Millis, SLOT_COUNT, Settings, Topology};

/// A primary that restarts gives its peers this long to say that it was replaced.
const RESTART_DELAY_MS: Millis = 2000;
/// So does one that was cut off from the majority: a node timeout, within these bounds.
const MIN_REJOIN_DELAY_MS: Millis = 500;
const MAX_REJOIN_DELAY_MS: Millis = 5000;

/// Why a node serves no keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Outage {
    #[error("at least one hash slot is not served by any available node")]
    Uncovered,
    #[error("this node cannot reach a majority of the primaries")]
    Minority,
    #[error("this primary is waiting to hear whether it was replaced")]
    Rejoining,
    #[error("this primary restarted and does not know that its data is the newest")]
    Recovering,
}

#[derive(Debug)]
pub(crate) struct Health {
    outage: Option<Outage>,
    primary_waits_until: Millis,
    /// After a freeze: a majority of the voters must answer from this time on. Earlier answers may be
    /// as old as the freeze, or come before the end of an election that it set off.
    answers_count_from: Option<Millis>,
}

impl Health {
    pub fn new(now: Millis, restarted_as_primary: bool) -> Self {
        let primary_waits_until = if restarted_as_primary { now + RESTART_DELAY_MS } else { 0 };
        Self { outage: Some(Outage::Uncovered), primary_waits_until, answers_count_from: None }
    }

    #[inline]
    pub fn outage(&self) -> Option<Outage> {
        self.outage
    }

    /// This process was stopped for so long that it may have been replaced.
    pub fn doubt(&mut self, now: Millis) {
        self.answers_count_from = Some(now + RESTART_DELAY_MS);
    }

    pub fn is_in_doubt(&self) -> bool {
        self.answers_count_from.is_some()
    }

    /// Pings the voters whose answers would end the doubt. One that knows of a successor says so first.
    pub fn ask_voters(&self, now: Millis, topology: &Topology, outbox: &mut Outbox) {
        let Some(from) = self.answers_count_from.filter(|from| now >= *from) else { return };
        for voter in topology.peers.values().filter(|node| node.is_voter() && node.contact.answered_at < from) {
            outbox.beat(To::Node(voter.id), Beat::Ping);
        }
    }

    /// This node has just been confirmed in its role, so there is nothing to wait for.
    pub fn confirm(&mut self) {
        self.primary_waits_until = 0;
        self.answers_count_from = None;
    }

    pub fn assess(&mut self, now: Millis, recovering: bool, topology: &Topology, settings: &Settings) {
        let covered: usize = topology.voters().filter(|node| !node.is_failed()).map(|node| node.slots.len()).sum();
        let minority = !topology.reaches_majority();
        if minority && topology.myself.is_voter() {
            let delay = settings.node_timeout_ms.clamp(MIN_REJOIN_DELAY_MS, MAX_REJOIN_DELAY_MS);
            self.primary_waits_until = now + delay;
        }
        self.answers_count_from.take_if(|from| now >= *from && has_majority_answered(*from, topology));
        let outage = if recovering {
            Some(Outage::Recovering)
        } else if settings.require_full_coverage && covered < usize::from(SLOT_COUNT) {
            Some(Outage::Uncovered)
        } else if minority {
            Some(Outage::Minority)
        } else if topology.myself.is_primary() && (now < self.primary_waits_until || self.is_in_doubt()) {
            Some(Outage::Rejoining)
        } else {
            None
        };
        match (std::mem::replace(&mut self.outage, outage), outage) {
            (Some(_), None) => info!("Cluster state changed: ok"),
            (None, Some(outage)) => warn!("Cluster state changed: fail ({outage})"),
            _ => {}
        }
    }
}

fn has_majority_answered(since: Millis, topology: &Topology) -> bool {
    let answered = topology.peers.values().filter(|node| node.is_voter() && node.contact.answered_at >= since);
    !topology.myself.is_voter() || answered.count() + 1 >= topology.quorum()
}
