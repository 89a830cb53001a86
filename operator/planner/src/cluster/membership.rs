//! Keeps each node's list of peers equal to the list of members.

use super::survey::{Node, ShardSurvey, Survey};
use crate::model::Peer;
use crate::{Action, Step};

/// Gossip spreads the rest, so a large cluster needs no introduction for every pair.
const MAX_MEETS_PER_NODE: usize = 8;

/// Introduces members that do not know each other, or know each other at an old address.
pub(super) fn meet(survey: &Survey) -> Vec<Action> {
    if survey.assigned.is_empty() && !survey.shards.iter().all(ShardSurvey::is_complete) {
        return Vec::new();
    }
    let mut actions = Vec::new();
    for node in survey.staying() {
        let strangers = survey.staying().filter(|&other| should_meet(node, other));
        let meets = strangers.map(|other| node.does(Step::Meet(other.view.address)));
        actions.extend(meets.take(MAX_MEETS_PER_NODE));
    }
    actions
}

fn should_meet(node: Node, other: Node) -> bool {
    let has_address = |from: Node, to: Node| {
        let at_address = |peer: &&Peer| peer.address == Some(to.view.address);
        from.cluster.peers.iter().filter(at_address).any(|peer| peer.handshake || peer.id == to.id())
    };
    if node.id() == other.id() || has_address(node, other) {
        return false;
    }
    // One MEET introduces two strangers to each other; the later place sends it.
    let mutual = node.cluster.peer(other.id()).is_none() && other.cluster.peer(node.id()).is_none();
    !mutual || (node.member.place > other.member.place && !has_address(other, node))
}

/// Removes the ids of nodes that can never return.
pub(super) fn forget(survey: &Survey) -> Vec<Action> {
    let is_gone = |id: &&&str| survey.shard_that_replaced(id).is_some() || survey.has_departed(id);
    // Its slots must pass to a successor first: voters ignore a replica of an unknown primary.
    let gone = survey.ghosts.keys().filter(is_gone).filter(|id| survey.orphaned_slots(id).is_empty());
    gone.flat_map(|id| forget_everywhere(survey, id)).collect()
}

pub(super) fn forget_everywhere(survey: &Survey, id: &str) -> impl Iterator<Item = Action> {
    let knowers = survey.ghosts.get(id).into_iter().flatten().map(|(node, _)| *node);
    knowers
        .filter(move |node| !node.member.leaving && node.follows() != Some(id))
        .map(move |node| node.does(Step::Forget { id: id.to_owned() }))
}
