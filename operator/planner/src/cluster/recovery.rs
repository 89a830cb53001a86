//! Gives a shard a primary again when the old one is surely gone. While it may still run, only the
//! nodes' own vote can replace it.

use std::cmp::Reverse;

use keyfleet_position::Ranking;

use super::membership::forget_everywhere;
use super::roles::may_outrank;
use super::survey::{Node, ShardSurvey, Survey};
use crate::model::{Peer, Replication, Slots, State};
use crate::{Action, Claim, Promotion, Step};

pub(super) fn recover(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for shard in &survey.shards {
        let orphans = || shard.staying().filter(|node| node.follows().is_some_and(|id| survey.ghosts.contains_key(id)));
        let has_slots = |node: &Node| node.follows().is_some_and(|id| !survey.orphaned_slots(id).is_empty());
        let ranking = Ranking::among(orphans().filter(has_slots).map(|node| node.view.position));
        let freshness = |Node { view, member, .. }: &Node| {
            (ranking.rank(view.position), view.keys, !view.is_aof_incomplete, Reverse(member.place))
        };
        match orphans().filter(has_slots).max_by_key(freshness) {
            Some(replica) if shard.primary.is_none() => actions.extend(promote(survey, shard, replica)),
            Some(_) => {}
            None => {
                actions.extend(revive(survey, shard));
                actions.extend(orphans().next().and_then(|orphan| lead_vacant_shard(shard, orphan)));
            }
        }
    }
    actions
}

fn promote(survey: &Survey, shard: &ShardSurvey, replica: Node) -> Option<Action> {
    let old = replica.cluster.peer(replica.follows()?)?;
    // A pod can be deleted while its process lives on, and then its replicas still hear from it.
    let hears_old = |node: &Node| node.view.replication == Replication::Linked && !old.failing;
    if shard.nodes.iter().any(hears_old) || !is_informed(survey, replica, old) {
        return None;
    }
    // A stopped member may return with a volume, which is newer than a replica that itself has only
    // what it read from disk.
    let cold = replica.view.replication == Replication::NeverLinked;
    let mut unheard = shard.team.members.iter().filter(|member| member.view().is_none());
    if !unheard.all(|member| member.is_blank() || (matches!(member.state, State::Stopped) && !cold)) {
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

/// The replica takes the slots that it believes the old primary had, so it must know of every move. Hearsay
/// from an older epoch is no objection: with the owners dead, nothing would ever correct it.
fn is_informed(survey: &Survey, replica: Node, old: &Peer) -> bool {
    let objects = |witness: Node, entry: &Peer| {
        if entry.id == old.id {
            let newer = replica.cluster.peers.iter().filter(|peer| peer.config_epoch > entry.config_epoch);
            let accounted_for = Slots::union(newer.map(|peer| &peer.slots).chain([&old.slots, &survey.claimed]));
            return !entry.slots.without(&accounted_for).is_empty();
        }
        let is_first_hand = witness.follows() == Some(&entry.id);
        entry.slots.overlaps(&old.slots) && (is_first_hand || entry.config_epoch >= old.config_epoch)
    };
    !old.slots.is_empty()
        && !old.slots.overlaps(&survey.claimed)
        && !survey.nodes().any(|witness| witness.cluster.peers.iter().any(|entry| objects(witness, entry)))
}

/// Whether anyone ascribes some of `slots` to a node other than the ghosts `owners`.
fn is_contested(survey: &Survey, slots: &Slots, owners: &[&str]) -> bool {
    let mut others = survey.ghosts.keys().filter(|id| !owners.contains(id));
    slots.overlaps(&survey.held) || others.any(|id| survey.orphaned_slots(id).overlaps(slots))
}

fn vote_can_pass(survey: &Survey, replica: Node, old_id: &str) -> bool {
    let electorate = replica.cluster.peers.iter().filter(|peer| !peer.slots.is_empty()).count();
    let knows_old = |node: &Node| node.cluster.peer(old_id).is_some_and(|old| !old.slots.is_empty());
    survey.staying().filter(|node| node.leads()).filter(knows_old).count() > electorate / 2
}

/// Nobody votes over a primary that has no slots, so a new shard can be left with only replicas.
fn lead_vacant_shard(shard: &ShardSurvey, orphan: Node) -> Option<Action> {
    let would_take_nothing = orphan.cluster.peer(orphan.follows()?)?.slots.is_empty();
    let has_only_replicas = shard.is_accounted_for() && shard.nodes.iter().all(|node| node.follows().is_some());
    (would_take_nothing && has_only_replicas).then(|| orphan.does(Step::Promote(Promotion::TakeoverVacant)))
}

/// Serves a lost primary's slots again, empty, once every member has shown that it has no copy.
fn revive(survey: &Survey, shard: &ShardSurvey) -> Vec<Action> {
    let is_ours = |id: &&str| home_of(survey, id).is_some_and(|home| home.number == shard.number);
    let owners: Vec<_> = survey.ghosts.keys().copied().filter(is_ours).collect();
    let lost = Slots::union(&owners.iter().map(|id| survey.orphaned_slots(id)).collect::<Vec<_>>());
    let has_copy = |node: Node| node.follows().is_some_and(|id| owners.contains(&id));
    if lost.is_empty()
        || !shard.is_accounted_for()
        || is_contested(survey, &lost, &owners)
        || survey.nodes().any(has_copy)
    {
        return Vec::new();
    }
    let heir = shard.primary.or_else(|| shard.candidate(&[], &[]));
    if heir.is_some_and(|heir| !survey.knows_newest_epoch(heir)) {
        return Vec::new();
    }
    // Without a claim, the slots are given out as vacant once their owners are forgotten.
    let claim = heir.filter(|heir| may_outrank(survey, *heir)).map(|heir| heir.does(Step::Claim(lost, Claim::Lost)));
    owners.iter().flat_map(|id| forget_everywhere(survey, id)).chain(claim).collect()
}

/// The shard that the ghost `id` owned slots for, if that can be told.
fn home_of<'s, 'a>(survey: &'s Survey<'a>, id: &str) -> Option<&'s ShardSurvey<'a>> {
    let slots = Some(survey.orphaned_slots(id)).filter(|slots| !slots.is_empty())?;
    survey.shard_that_replaced(id).or_else(|| {
        // Status lags behind a move, so it names the shard only when no other is a suspect.
        let fit =
            |shard: &&ShardSurvey| (shard.team.recorded_slots.shared_with(&slots).count(), shard.primary.is_none());
        let likeliest = survey.shards.iter().filter(|shard| !shard.nodes.is_empty()).max_by_key(fit);
        likeliest.filter(|_| survey.has_departed(id))
    })
}
