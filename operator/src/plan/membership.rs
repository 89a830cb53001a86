//! Keeps each node's list of peers equal to the list of members.

use super::survey::{Node, Survey};
use super::{Action, Step};
use crate::model::Peer;

/// Gossip spreads the rest, so a large cluster needs no introduction for every pair.
const MAX_MEETS_PER_NODE: usize = 8;

pub(super) fn set_passwords(survey: &Survey) -> Vec<Action> {
    let behind = survey.staying().filter(|node| !node.view.has_current_password);
    behind.map(|node| node.does(Step::SetPassword)).collect()
}

/// Introduces members that do not know each other, or know each other at an old address.
pub(super) fn meet(survey: &Survey) -> Vec<Action> {
    if survey.assigned.is_empty() && !survey.all_answer() {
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
        from.view.peers.iter().filter(at_address).any(|peer| peer.handshake || peer.id == to.id())
    };
    if node.id() == other.id() || has_address(node, other) {
        return false;
    }
    // One MEET introduces two strangers to each other; the later place sends it.
    let mutual = node.view.peer(other.id()).is_none() && other.view.peer(node.id()).is_none();
    !mutual || (node.member.place > other.member.place && !has_address(other, node))
}

/// Removes the ids of nodes that can never return.
pub(super) fn forget(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for (id, entries) in &survey.ghosts {
        // A hostname belongs to one place, so a new id under it means that the old one was wiped.
        let superseded = entries.iter().any(|(_, ghost)| {
            ghost.hostname.is_some() && survey.staying().any(|node| node.view.myself.hostname == ghost.hostname)
        });
        let departed = survey.all_answer() && entries.iter().all(|(_, ghost)| ghost.failing);
        // Its slots must pass to a successor first: voters ignore a replica of an unknown primary.
        if (superseded || departed) && survey.orphaned_slots(id).is_empty() {
            actions.extend(forget_everywhere(survey, id));
        }
    }
    actions
}

pub(super) fn forget_everywhere(survey: &Survey, id: &str) -> impl Iterator<Item = Action> {
    let knowers = survey.ghosts.get(id).into_iter().flatten().map(|(node, _)| *node);
    knowers
        .filter(move |node| !node.member.leaving && node.follows() != Some(id))
        .map(move |node| node.does(Step::Forget { id: id.to_owned() }))
}
