//! A replica's bid to replace its primary: wait a turn, take a new epoch, win a majority in it.
//!
//! A majority votes once in each epoch, so an epoch has one winner. That the winner has the newest data
//! is a separate matter. As in Redis, replicas wait their turn in the order of their positions, but a
//! slow disk or a lost packet can make the best miss its turn. So `safe-restart` adds three rules:
//!
//! 1. A replica does not stand while it knows of a live sibling with newer data.
//! 2. Nor does a voter vote for it, which covers siblings that cannot hear each other.
//! 3. A replica that would not stand by itself does so when a sibling with older data is a candidate.
//!
//! The first two lapse two node timeouts after the failure, in case the sibling cannot win.

use std::collections::BTreeSet;

use keyfleet_position::Ranking;
use tracing::info;

use crate::freshness::Freshness;
use crate::node::{Liveness, Node};
use crate::outbox::{Outbox, To};
use crate::wire::{Beat, Body, Header, Traits};
use crate::{Millis, NodeId, Settings, Topology, slot_move};

/// Votes count for two node timeouts, and at least this long.
const MIN_ROUND_LIFE_MS: Millis = 2000;
/// For how many node timeouts after a failure only the replica with the newest data can be elected.
const PRECEDENCE_TIMEOUTS: Millis = 2;
/// How long a replica waits for word from every primary, when its own may have been giving slots to one of them.
const MOVE_INQUIRY_MS: Millis = 1000;

/// Why a replica stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mandate {
    PrimaryFailed,
    /// A person or the primary asked for it, so voters need not see a failure.
    Forced,
}

/// Whether this node should replace its primary unasked.
pub(crate) fn primary_failed(now: Millis, topology: &Topology, freshness: &Freshness, settings: &Settings) -> bool {
    let Some(primary) = topology.my_primary().filter(|primary| primary.is_failed()) else {
        return false;
    };
    // A primary that is back and comparing data will name its heir itself, if it needs one.
    let comparing = primary.has_trait(Traits::RECOVERING)
        && !primary.has_trait(Traits::LOADING)
        && now <= primary.contact.heard_at + settings.node_timeout_ms;
    let is_worse_candidate = |node: &Node| {
        node.is_up() && node.has_trait(Traits::CANDIDATE) && freshness.position().is_surely_newer_than(node.position)
    };
    let is_challenged = settings.safe_restart && rivals(primary.id, topology).any(is_worse_candidate);
    let may_stand = freshness.may_stand(now, settings) || is_challenged;
    primary.is_voter() && !comparing && !settings.replica_no_failover && may_stand
}

/// Whether `candidate` must leave the place of its failed primary to a sibling with newer data.
pub(crate) fn is_outranked(
    now: Millis,
    candidate: &Node,
    primary: &Node,
    topology: &Topology,
    settings: &Settings,
) -> bool {
    let Liveness::Failed { since } = primary.liveness else { return false };
    let is_better =
        |node: &Node| node.is_up() && !node.no_failover && node.position.is_surely_newer_than(candidate.position);
    settings.safe_restart
        && now <= since + PRECEDENCE_TIMEOUTS * settings.node_timeout_ms
        && topology.replicas_of(primary.id).any(is_better)
}

/// The waits that let the best replica go first, and keep shards from splitting one epoch's votes.
struct Pace {
    /// For siblings to exchange positions.
    settle_ms: Millis,
    per_better_sibling_ms: Millis,
    per_other_shard_ms: Millis,
    first_retry_ms: Millis,
}

const USUAL: Pace = Pace { settle_ms: 500, per_better_sibling_ms: 1000, per_other_shard_ms: 250, first_retry_ms: 1000 };
const FAST: Pace = Pace { settle_ms: 100, per_better_sibling_ms: 500, per_other_shard_ms: 50, first_retry_ms: 200 };

#[derive(Debug)]
struct Round {
    epoch: u64,
    started_at: Millis,
    votes: BTreeSet<NodeId>,
}

#[derive(Debug)]
struct Campaign {
    mandate: Mandate,
    started_at: Millis,
    /// The next round starts then, plus the waits for this replica's rank.
    not_before: Millis,
    attempts: u32,
    /// Earlier rounds stay open, because a slow voter may refuse to vote again.
    rounds: Vec<Round>,
}

#[derive(Debug, Default)]
pub(crate) struct Election {
    campaign: Option<Campaign>,
}

impl Election {
    pub fn is_running(&self) -> bool {
        self.campaign.is_some()
    }

    pub fn is_forced(&self) -> bool {
        self.campaign.as_ref().is_some_and(|campaign| campaign.mandate == Mandate::Forced)
    }

    pub fn advance(
        &mut self,
        now: Millis,
        mandate: Option<Mandate>,
        topology: &mut Topology,
        settings: &Settings,
        rng: &mut fastrand::Rng,
        outbox: &mut Outbox,
    ) {
        self.campaign.take_if(|campaign| Some(campaign.mandate) != mandate);
        let (Some(mandate), Some(primary)) = (mandate, topology.myself.primary()) else { return };
        let forced = mandate == Mandate::Forced;
        let pace = if forced || settings.fast_failover { FAST } else { USUAL };
        let may_have_given = !topology.head_of(&topology.myself).slots.intersection(&topology.in_transit).is_empty();
        let possible_targets = || topology.voters().filter(|node| may_have_given && node.id != primary && node.is_up());
        let campaign = self.campaign.get_or_insert_with(|| {
            possible_targets().for_each(|node| outbox.beat(To::Node(node.id), Beat::Ping));
            let rivals: Vec<_> = rivals(primary, topology).map(|node| node.id).collect();
            rivals.iter().for_each(|id| outbox.beat(To::Node(*id), Beat::Ping));
            let at_once = forced || (settings.fast_failover && rivals.is_empty());
            let delay = if at_once { 0 } else { pace.settle_ms + rng.u64(..pace.settle_ms / 2) };
            Campaign { mandate, started_at: now, not_before: now + delay, attempts: 0, rounds: Vec::new() }
        });
        let life = (2 * settings.node_timeout_ms).max(MIN_ROUND_LIFE_MS);
        campaign.rounds.retain(|round| now <= round.started_at + life);
        if now < campaign.not_before || (!forced && now < campaign.not_before + rank_delay_ms(primary, topology, &pace))
        {
            return;
        }
        let is_awaited = |node: &Node| node.contact.answered_at < campaign.started_at;
        if now < campaign.started_at + MOVE_INQUIRY_MS && possible_targets().any(is_awaited) {
            return;
        }
        let must_yield = |primary| is_outranked(now, &topology.myself, primary, topology, settings);
        if !forced && topology.my_primary().is_some_and(must_yield) {
            return;
        }

        if campaign.attempts == 0 && !topology.in_transit.is_empty() {
            slot_move::skip_doubtful_epochs(topology);
        }
        let epoch = topology.next_epoch();
        info!("Start of election for epoch {epoch}, at rank #{}.", rank(primary, topology));
        let backoff = (pace.first_retry_ms << campaign.attempts.min(16)).min(life / 2);
        campaign.not_before = now + backoff + rng.u64(..backoff);
        campaign.attempts += 1;
        campaign.rounds.push(Round { epoch, started_at: now, votes: BTreeSet::new() });
        if !forced {
            // On the same link as the request, so that no voter is asked before it knows.
            outbox.send(To::Everyone, Body::Fail(primary));
        }
        outbox.send(To::Everyone, Body::VoteRequest);
    }

    pub fn hear_vote(&mut self, header: &Header, topology: &mut Topology, outbox: &mut Outbox) {
        let mut rounds = self.campaign.iter_mut().flat_map(|campaign| &mut campaign.rounds);
        let Some(round) = rounds.find(|round| round.epoch == header.current_epoch) else { return };
        if topology.get(header.sender).is_some_and(Node::is_voter) {
            round.votes.insert(header.sender);
        }
        if round.votes.len() >= topology.quorum() {
            info!("Failover election won: I'm the new primary, in epoch {}.", round.epoch);
            topology.myself.config_epoch = round.epoch;
            topology.promote_myself();
            outbox.beat(To::Everyone, Beat::Pong);
            self.campaign = None;
        }
    }
}

fn rivals(primary: NodeId, topology: &Topology) -> impl Iterator<Item = &Node> {
    topology.replicas_of(primary).filter(|node| node.id != topology.myself.id && !node.no_failover && !node.is_failed())
}

/// How many siblings have a better claim.
fn rank(primary: NodeId, topology: &Topology) -> usize {
    let ranking = Ranking::among(rivals(primary, topology).chain([&topology.myself]).map(|node| node.position));
    let merit = |node: &Node| (node.merit(ranking), std::cmp::Reverse(node.id));
    rivals(primary, topology).filter(|node| merit(node) > merit(&topology.myself)).count()
}

fn rank_delay_ms(primary: NodeId, topology: &Topology, pace: &Pace) -> Millis {
    let earlier_shards = topology.voters().filter(|node| node.is_failed() && node.id < primary);
    rank(primary, topology) as Millis * pace.per_better_sibling_ms
        + earlier_shards.count() as Millis * pace.per_other_shard_ms
}
