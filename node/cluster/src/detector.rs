//! Failure detection. A node suspects a silent peer (PFAIL), and fails it (FAIL) once a majority
//! of the voting primaries suspect it too.

use tracing::info;

use crate::node::{Liveness, Node};
use crate::outbox::{Outbox, To};
use crate::topology::Changes;
use crate::wire::{Beat, Body};
use crate::{Millis, NodeId, Settings, Topology};

/// A report counts for this many node timeouts.
const REPORT_LIFE_TIMEOUTS: Millis = 2;
/// A failed primary stays failed for this many node timeouts, to let an election finish.
const FAIL_HOLD_TIMEOUTS: Millis = 2;

/// When this node regains the majority, its other suspects get this long to turn up as well.
const REGROUP_MS: Millis = 1000;

pub(crate) fn check_silence(now: Millis, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    let overdue = |node: &&Node| {
        let since = node.contact.waiting_since.map(|since| since.max(node.contact.heard_at));
        node.is_up() && since.is_some_and(|since| now > since + settings.node_timeout_ms)
    };
    let silent: Vec<_> = topology.peers.values().filter(overdue).map(|node| node.id).collect();
    suspect(now, &silent, topology, settings, outbox);

    let excuse_ended = |node: &&Node| (1..=now).contains(&node.contact.excused_until);
    for id in topology.peers.values().filter(excuse_ended).map(|node| node.id).collect::<Vec<_>>() {
        topology.peers.entry(id).and_modify(|node| node.contact.excused_until = 0);
        judge(now, id, topology, settings, outbox);
    }
}

/// Acts on proof that a peer's process is gone: its port refuses, or a stranger answers there.
pub(crate) fn note_gone(now: Millis, id: NodeId, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    let Some(node) = topology.peers.get_mut(&id) else { return };
    node.contact.traits = node.contact.traits.map(|_| Default::default());
    // One that never answered this process may only be slower to start.
    if settings.fast_failover && node.is_up() && node.contact.answers > 0 {
        suspect(now, &[id], topology, settings, outbox);
    }
}

fn suspect(now: Millis, suspects: &[NodeId], topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    for &id in suspects {
        set_liveness(id, Liveness::Suspected, topology);
        judge(now, id, topology, settings, outbox);
    }
    // The other voters would hear at the next ping, but a failover is waiting for them.
    let urgent = suspects.iter().any(|id| topology.get(*id).is_some_and(Node::is_voter));
    if urgent && topology.myself.is_voter() {
        for voter in topology.peers.values().filter(|node| node.is_voter() && node.is_up()) {
            outbox.beat(To::Node(voter.id), Beat::Pong);
        }
    }
}

pub(crate) fn count_reports(now: Millis, node: &Node, topology: &Topology, settings: &Settings) -> usize {
    let life = REPORT_LIFE_TIMEOUTS * settings.node_timeout_ms;
    let counts = |(reporter, at): &(&NodeId, &Millis)| {
        now <= **at + life && topology.get(**reporter).is_some_and(Node::is_voter)
    };
    node.failure_reports.iter().filter(counts).count()
}

/// Fails a suspect if enough primaries agree, and tells everyone.
pub(crate) fn judge(now: Millis, id: NodeId, topology: &mut Topology, settings: &Settings, outbox: &mut Outbox) {
    let Some(node) = topology.get(id).filter(|node| node.liveness == Liveness::Suspected) else {
        return;
    };
    if now < node.contact.excused_until || !topology.reaches_majority() {
        return;
    }
    let mine = usize::from(topology.myself.is_voter());
    if count_reports(now, node, topology, settings) + mine >= topology.quorum() {
        info!("Marking node {id} as failing (quorum reached).");
        set_liveness(id, Liveness::Failed { since: now }, topology);
        outbox.send(To::Everyone, Body::Fail(id));
    }
}

pub(crate) fn hear_fail(now: Millis, sender: NodeId, id: NodeId, topology: &mut Topology) {
    if let Some(node) = topology.peers.get(&id).filter(|node| !node.is_failed()) {
        let name = |node: &Node| format!("{} ({})", node.id, node.human_name);
        let sender = topology.get(sender).map(name).unwrap_or_default();
        info!("FAIL message received from {sender} about {}", name(node));
        set_liveness(id, Liveness::Failed { since: now }, topology);
    }
}

/// A peer answered a ping.
pub(crate) fn hear_answer(now: Millis, id: NodeId, topology: &mut Topology, settings: &Settings) {
    let Some(node) = topology.peers.get_mut(&id) else { return };
    node.contact.waiting_since = None;
    node.contact.answered_at = now;
    node.contact.answers = node.contact.answers.saturating_add(1);
    let (liveness, votes) = (node.liveness, node.is_voter());
    let cleared = match liveness {
        Liveness::Up => false,
        Liveness::Suspected => true,
        Liveness::Failed { since } => {
            let no_election = settings.fast_failover && !topology.replicas_of(id).any(Node::is_up);
            !votes || no_election || now > since + FAIL_HOLD_TIMEOUTS * settings.node_timeout_ms
        }
    };
    if cleared {
        if !topology.reaches_majority() {
            let suspects = topology.peers.values_mut().filter(|node| node.id != id && !node.is_up());
            suspects.for_each(|node| node.contact.excused_until = now + REGROUP_MS);
        }
        revive(id, topology);
    }
}

pub(crate) fn revive(id: NodeId, topology: &mut Topology) {
    if topology.get(id).is_some_and(Node::is_failed) {
        info!("Clear FAIL state for node {id}: it is reachable again.");
    }
    set_liveness(id, Liveness::Up, topology);
}

/// This process was itself stopped for `gap_ms`, which is no fault of its peers.
pub(crate) fn excuse_pause(now: Millis, gap_ms: Millis, topology: &mut Topology) {
    for node in topology.peers.values_mut() {
        node.contact.waiting_since = node.contact.waiting_since.map(|at| (at + gap_ms).min(now));
    }
}

fn set_liveness(id: NodeId, liveness: Liveness, topology: &mut Topology) {
    if let Some(node) = topology.peers.get_mut(&id).filter(|node| node.liveness != liveness) {
        node.liveness = liveness;
        topology.changes |= Changes::VIEW;
    }
}
