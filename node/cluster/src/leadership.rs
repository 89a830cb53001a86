//! Who leads this node's shard: it ties together elections, handovers and restarts, of which at
//! most one may be deciding that at a time.

use tracing::info;

use crate::election::{self, Election, Mandate};
use crate::freshness::Freshness;
use crate::handover::Handover;
use crate::node::Role;
use crate::outbox::Outbox;
use crate::recovery::{Recovery, Verdict};
use crate::succession::Succession;
use crate::topology::Changes;
use crate::wire::{MessageFlags, Traits};
use crate::{Dataset, Millis, NodeId, Settings, Topology, slot_move};

#[derive(Debug)]
pub(crate) struct Leadership {
    pub freshness: Freshness,
    pub election: Election,
    pub handover: Handover,
    pub recovery: Option<Recovery>,
    succession: Option<Succession>,
    /// The role and shard that the other fields are about.
    role: Role,
    shard: NodeId,
}

impl Leadership {
    pub fn new(now: Millis, topology: &Topology, settings: &Settings) -> Self {
        let recovers = settings.safe_restart && topology.myself.is_voter();
        Self {
            freshness: Freshness::new(now),
            election: Election::default(),
            handover: Handover::Idle,
            recovery: recovers.then(|| Recovery::new(now)),
            succession: None,
            role: topology.myself.role,
            shard: topology.myself.shard,
        }
    }

    pub fn observe(&mut self, now: Millis, dataset: Dataset, topology: &mut Topology) {
        let traits_before = self.freshness.traits();
        let term_before = topology.myself.position.term;
        self.freshness.observe(now, dataset, topology.myself.is_voter() && self.recovery.is_none());
        topology.myself.offset = self.freshness.offset();
        topology.myself.position = self.freshness.position();
        topology.myself.contact.traits = Some(self.freshness.traits());
        // Peers choose heirs by these, and list only replicas that have synced.
        let telling = Traits::LOADING | Traits::LINK_UP | Traits::AOF_INCOMPLETE;
        if (traits_before ^ self.freshness.traits()).intersects(telling) || topology.myself.position.term != term_before
        {
            topology.changes |= Changes::NEWS;
        }
    }

    /// Whether something is under way that should not wait for the next periodic tick.
    pub fn is_busy(&self) -> bool {
        self.election.is_running() || matches!(self.handover, Handover::CatchingUp { .. })
    }

    /// Moves everything on. Returns whether this node was just confirmed as a primary.
    pub fn advance(
        &mut self,
        now: Millis,
        topology: &mut Topology,
        settings: &Settings,
        rng: &mut fastrand::Rng,
        outbox: &mut Outbox,
    ) -> bool {
        let promoted = self.notice_role(topology, outbox);
        if self.handover.is_idle() {
            self.succession.take_if(|succession| !succession.advance(topology));
        }
        self.handover.advance(now, &self.freshness, topology, outbox);
        let recovered = self.recover(now, topology, settings, outbox);
        let mandate = if self.handover.is_standing() {
            Some(Mandate::Forced)
        } else {
            election::primary_failed(now, topology, &self.freshness, settings).then_some(Mandate::PrimaryFailed)
        };
        self.election.advance(now, mandate, topology, settings, rng, outbox);
        promoted || recovered
    }

    fn notice_role(&mut self, topology: &mut Topology, outbox: &mut Outbox) -> bool {
        let myself = &mut topology.myself;
        let old_shard = std::mem::replace(&mut self.shard, myself.shard);
        let old_role = std::mem::replace(&mut self.role, myself.role);
        if old_role == myself.role {
            return false;
        }
        (self.election, self.handover, self.recovery) = Default::default();
        self.freshness.change_primary(old_shard == myself.shard);
        myself.offset = self.freshness.offset();
        myself.position = self.freshness.position();
        self.succession = match (old_role, myself.role) {
            (Role::Replica(Some(old)), Role::Primary) => Some(Succession::begin(old, topology, outbox)),
            _ => None,
        };
        topology.myself.is_primary()
    }

    fn recover(&mut self, now: Millis, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) -> bool {
        let Some(recovery) = &self.recovery else { return false };
        let needed = settings.safe_restart && topology.myself.is_voter();
        match recovery.verdict(now, topology, &self.freshness, settings) {
            Verdict::Wait if needed => return false,
            Verdict::YieldTo(heir) if needed => {
                if self.handover.is_idle() {
                    info!("Replica {heir} has newer data than I restarted with.");
                    self.handover = Handover::pause(now, heir, true, outbox);
                }
                return false;
            }
            _ => {}
        }
        // An heir that went silent may still win for as long as the pause lasts.
        if self.handover.is_paused() {
            return false;
        }
        info!("No replica has newer data than I restarted with. Serving again.");
        self.recovery = None;
        if needed && !topology.in_transit.intersection(&topology.myself.slots).is_empty() {
            slot_move::outrank_unheard_claims(topology);
        }
        topology.changes |= Changes::NEWS | Changes::VIEW;
        true
    }

    /// The offset that this node's packets give, which an heir must reach. A restarted primary sends
    /// its heir nothing, and may have a greater offset in an older term, so it asks for no more than the heir has.
    pub fn stated_offset(&self, topology: &Topology) -> u64 {
        let heir = self.handover.offered_to().filter(|_| self.recovery.is_some()).and_then(|id| topology.get(id));
        heir.map_or(topology.myself.offset, |heir| heir.offset.min(topology.myself.offset))
    }

    /// What a packet for `listener` says about all this.
    pub fn flags_for(&self, listener: Option<NodeId>, topology: &Topology) -> (MessageFlags, Traits) {
        let (mut flags, mut traits) = (MessageFlags::EXTENSIONS, self.freshness.traits());
        // In the middle of a move's switch, an heir would claim slots that the target may be serving already.
        let is_final = !self.freshness.is_busy() && topology.myself.disclaimed.is_empty();
        flags.set(MessageFlags::PAUSED, self.handover.is_paused() && is_final);
        flags.set(MessageFlags::FORCE_VOTE, self.election.is_forced());
        traits.set(Traits::RECOVERING, self.recovery.is_some());
        traits.set(Traits::CANDIDATE, self.election.is_running());
        traits.set(Traits::TAKE_OVER, listener.is_some() && self.handover.offered_to() == listener);
        (flags, traits)
    }
}
