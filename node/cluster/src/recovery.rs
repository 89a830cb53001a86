//! `safe-restart`: a primary that has restarted serves nothing until it knows that no replica has
//! newer data. Otherwise its replicas would copy whatever it came back with, perhaps nothing.

use keyfleet_position::Ranking;

use crate::freshness::Freshness;
use crate::node::Node;
use crate::outbox::{Outbox, To};
use crate::wire::{Beat, Traits};
use crate::{Millis, NodeId, Settings, Topology};

/// How many node timeouts a silent replica is waited for when there is data to go on with.
const PATIENCE_TIMEOUTS: Millis = 2;
/// The same when there is none, so that giving up means losing the shard's keys.
const EMPTY_PATIENCE_TIMEOUTS: Millis = 6;
/// How long a replica that was live when the primary stopped waits for a better sibling.
const WARM_PATIENCE_MS: Millis = 500;
/// How long any other peer is waited for: it may have become a replica just before the restart.
const ROLL_CALL_MS: Millis = 500;
/// A peer's second answer comes after any correction that our first ping drew from it.
const ANSWERS_NEEDED: u8 = 2;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wait,
    Lead,
    YieldTo(NodeId),
}

#[derive(Debug)]
pub(crate) struct Recovery {
    started_at: Millis,
}

impl Recovery {
    pub fn new(now: Millis) -> Self {
        Self { started_at: now }
    }

    /// Asks a peer again at once rather than at the next periodic ping.
    pub fn hear_answer(&self, peer: &Node, outbox: &mut Outbox) {
        if peer.contact.answers < ANSWERS_NEEDED {
            outbox.beat(To::Node(peer.id), Beat::Ping);
        }
    }

    pub fn verdict(&self, now: Millis, topology: &Topology, freshness: &Freshness, settings: &Settings) -> Verdict {
        let timeout = settings.node_timeout_ms;
        let has_reported = |node: &&Node| {
            node.contact.answers >= ANSWERS_NEEDED
                && !node.has_trait(Traits::LOADING)
                && now <= node.contact.heard_at + timeout
        };
        let replicas = || topology.replicas_of(topology.myself.id);
        let reported = replicas().filter(has_reported).map(|node| node.position);
        let ranking = Ranking::among(reported.chain([freshness.position()]));
        let heir = replicas()
            .filter(has_reported)
            .max_by_key(|node| node.merit(ranking))
            .filter(|node| node.freshness(ranking) > (ranking.rank(freshness.position()), freshness.has_keys()));
        let warm_heir = heir.is_some_and(|heir| heir.has_trait(Traits::WARM));

        if freshness.is_loading() && !(warm_heir && now > self.started_at + timeout) {
            return Verdict::Wait;
        }
        let patience = if warm_heir {
            WARM_PATIENCE_MS
        } else if heir.is_some() || freshness.has_keys() {
            PATIENCE_TIMEOUTS * timeout
        } else {
            EMPTY_PATIENCE_TIMEOUTS * timeout
        };
        // A replica that is loading keeps being heard, so it is waited for however long it takes.
        let awaited = |node: &Node| {
            let heard_at = if warm_heir { 0 } else { node.contact.heard_at };
            !has_reported(&node) && now <= self.started_at.max(heard_at) + patience
        };
        if replicas().any(awaited) {
            return Verdict::Wait;
        }
        if let Some(heir) = heir {
            return Verdict::YieldTo(heir.id);
        }
        // An election that was forced while this node was away can still be won.
        if replicas().filter(has_reported).any(|node| node.has_trait(Traits::CANDIDATE)) {
            return Verdict::Wait;
        }
        // A replica that was elected meanwhile will take this node's slots, or else follow it and be asked.
        let is_successor = |node: &Node| {
            node.is_primary()
                && node.shard == topology.myself.shard
                && !node.is_failed()
                && !node.has_trait(Traits::RECOVERING)
        };
        // The predecessor may have writes that this node lost with its power. It follows as soon as it is back.
        let is_predecessor =
            |node: &Node| node.is_primary() && node.shard == topology.myself.shard && node.slots.is_empty();
        if now <= self.started_at + patience && topology.peers.values().any(|it| is_successor(it) || is_predecessor(it))
        {
            return Verdict::Wait;
        }
        // This node's predecessor counts as failed, but may have returned and be serving.
        let is_absent =
            |node: &Node| node.contact.answers == 0 && (!node.is_failed() || node.shard == topology.myself.shard);
        // A lone voter has no majority that would tell it of a replica which it had no time to write down.
        let roll_call_ms = if topology.quorum() == 1 { PATIENCE_TIMEOUTS * timeout } else { ROLL_CALL_MS };
        let is_awaited = |node: &Node| {
            let may_be_sibling = node.is_primary() && !node.is_failed();
            is_absent(node) && now <= self.started_at + if may_be_sibling { roll_call_ms } else { ROLL_CALL_MS }
        };
        if topology.peers.values().any(is_awaited) {
            return Verdict::Wait;
        }
        // Had a replica been elected meanwhile, one of any majority would have said so.
        let others = topology.voters().filter(|node| node.contact.answers >= ANSWERS_NEEDED);
        if others.count() + 1 >= topology.quorum() { Verdict::Lead } else { Verdict::Wait }
    }
}
