//! Gives a shard a primary again when the old one is surely gone. While it may still run, only the
//! nodes' own vote can replace it.

use std::cmp::Reverse;

use super::membership::forget_everywhere;
use super::survey::{Node, ShardSurvey, Survey};
use super::{Action, Claim, Promotion, Step};
use crate::model::{Replication, State};

pub(super) fn recover(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for shard in survey.shards.iter().filter(|shard| shard.primary.is_none()) {
        let orphans = shard.staying().filter(|node| node.follows().is_some_and(|id| survey.ghosts.contains_key(id)));
        let freshness = |node: &Node| (node.view.offset, node.view.keys, Reverse(node.member.place));
        match orphans.max_by_key(freshness) {
            Some(replica) => actions.extend(promote(survey, shard, replica)),
            None => actions.extend(revive(survey, shard)),
        }
    }
    actions
}

fn promote(survey: &Survey, shard: &ShardSurvey, replica: Node) -> Option<Action> {
    let old = replica.view.peer(replica.follows()?)?;
    // A pod can be deleted while its process lives on, and then its replicas still hear from it.
    let hears_old = |node: &Node| node.view.replication == Replication::Linked && !old.failing;
    if shard.nodes.iter().any(hears_old) || old.slots.overlaps(&survey.held) {
        return None;
    }
    // A stopped member may return with a volume, which is newer than a replica that itself has only
    // what it read from disk.
    let cold = replica.view.replication == Replication::NeverLinked;
    let mut unheard = shard.observed.members.iter().filter(|member| member.view().is_none());
    if !unheard.all(|member| matches!(member.state, State::Stopped) && !cold) {
        return None;
    }
    let promotion = if cold && replica.view.keys == 0 {
        Promotion::TakeoverEmpty
    } else if vote_can_pass(survey, replica, &old.id) {
        Promotion::Vote
    } else {
        Promotion::Takeover
    };
    survey.knows_newest_epoch(replica).then(|| replica.does(Step::Promote(promotion)))
}

fn vote_can_pass(survey: &Survey, replica: Node, old_id: &str) -> bool {
    let electorate = replica.view.peers.iter().filter(|peer| !peer.slots.is_empty()).count();
    let knows_old = |node: &Node| node.view.peer(old_id).is_some_and(|old| !old.slots.is_empty());
    survey.staying().filter(|node| node.leads()).filter(knows_old).count() > electorate / 2
}

/// Serves a shard's slots again, empty, once every member has shown that it has no copy of them.
fn revive(survey: &Survey, shard: &ShardSurvey) -> Vec<Action> {
    let vacant = shard.home.without(&survey.held);
    let never_assigned = !shard.was_formed() && !vacant.overlaps(&survey.assigned);
    if !shard.all_answer() || vacant.is_empty() || never_assigned {
        return Vec::new();
    }
    let owners = survey.ghosts.keys().filter(|id| survey.orphaned_slots(id).overlaps(&vacant));
    let owners: Vec<_> = owners.collect();
    // An owner of other slots too may be the silent primary of another shard.
    let owns_more = |id: &&&str| !survey.orphaned_slots(id).without(&vacant).is_empty();
    let has_copy = |node: Node| node.follows().is_some_and(|id| owners.contains(&&id));
    if (owners.iter().any(owns_more) && !survey.all_answer()) || survey.nodes().any(has_copy) {
        return Vec::new();
    }
    let heirs = shard.staying().filter(|node| node.follows().is_none());
    let Some(heir) = heirs.min_by_key(|node| Reverse(node.view.keys)) else {
        return Vec::new();
    };
    if !survey.knows_newest_epoch(heir) {
        return Vec::new();
    }
    let forgets = owners.iter().flat_map(|id| forget_everywhere(survey, id));
    forgets.chain([heir.does(Step::Claim(vacant, Claim::Lost))]).collect()
}
