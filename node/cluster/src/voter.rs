//! A primary's side of an election: one vote in each epoch, saved before it is sent.

use std::collections::BTreeMap;

use tracing::info;

use crate::outbox::{Outbox, To};
use crate::topology::Changes;
use crate::wire::{Body, Header, MessageFlags};
use crate::{Millis, NodeId, Settings, Topology, election, ownership};

/// After a vote, the candidate's siblings get none for this many node timeouts.
const LOYALTY_TIMEOUTS: Millis = 2;

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("its epoch is past")]
    OldEpoch,
    #[error("already voted in this epoch")]
    AlreadyVoted,
    #[error("it is not the replica of a known primary")]
    NoPrimary,
    #[error("its primary is up")]
    PrimaryUp,
    #[error("another replica of its primary has just had a vote")]
    SiblingBacked,
    #[error("some of its slots have a newer owner")]
    StaleSlots,
    #[error("another replica of its primary has newer data")]
    Outranked,
}

#[derive(Debug, Default)]
pub(crate) struct Voter {
    /// For each primary being replaced, the replica that is backed, and until when.
    backing: BTreeMap<NodeId, (NodeId, Millis)>,
}

impl Voter {
    pub fn hear_request(
        &mut self,
        now: Millis,
        header: &Header,
        stepping_down: bool,
        topology: &mut Topology,
        settings: &Settings,
        outbox: &mut Outbox,
    ) {
        if !topology.myself.is_voter() {
            return;
        }
        self.backing.retain(|_, (_, until)| now < *until);
        let (candidate, epoch) = (header.sender, header.current_epoch);
        match self.consider(now, header, stepping_down, topology, settings) {
            Ok(primary) => {
                info!("Failover auth granted to {candidate} for epoch {epoch}");
                let until = now + LOYALTY_TIMEOUTS * settings.node_timeout_ms;
                self.backing.entry(primary).or_insert((candidate, until)).0 = candidate;
                topology.last_vote_epoch = epoch;
                topology.changes |= Changes::PROMISE;
                outbox.send(To::Node(candidate), Body::Vote);
            }
            Err(refusal) => {
                info!("Failover auth denied to {candidate} for epoch {epoch}: {refusal}");
                ownership::correct(header, To::Node(candidate), topology, outbox);
            }
        }
    }

    /// A node that leads again after an election is a new case, whoever was backed against it.
    pub fn forget_settled(&mut self, topology: &Topology) {
        self.backing.retain(|primary, _| topology.get(*primary).is_some_and(|node| node.is_voter()));
    }

    fn consider(
        &self,
        now: Millis,
        header: &Header,
        stepping_down: bool,
        topology: &Topology,
        settings: &Settings,
    ) -> Result<NodeId, Refusal> {
        let primary = header.primary.and_then(|id| topology.get(id)).ok_or(Refusal::NoPrimary)?;
        let forced = header.message_flags.contains(MessageFlags::FORCE_VOTE)
            || (stepping_down && primary.id == topology.myself.id);
        let backed = self.backing.get(&primary.id).map(|(replica, _)| *replica);
        let is_outranked = |candidate| election::is_outranked(now, candidate, primary, topology, settings);
        if header.current_epoch < topology.current_epoch {
            Err(Refusal::OldEpoch)
        } else if header.current_epoch <= topology.last_vote_epoch {
            Err(Refusal::AlreadyVoted)
        } else if !forced && !primary.is_failed() {
            Err(Refusal::PrimaryUp)
        } else if !forced && backed.is_some_and(|replica| replica != header.sender) {
            Err(Refusal::SiblingBacked)
        } else if ownership::newer_owners(header, topology).next().is_some() {
            Err(Refusal::StaleSlots)
        } else if !forced && topology.get(header.sender).is_some_and(is_outranked) {
            Err(Refusal::Outranked)
        } else {
            Ok(primary.id)
        }
    }
}
