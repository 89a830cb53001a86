//! Gives each new shard a primary, and every other member that primary to follow.

use super::survey::{Node, ShardSurvey, Survey};
use super::{Action, Claim, Step};
use crate::model::Slots;

/// Chooses the first primary of each shard that never had one, on as many hosts as it can.
pub(super) fn found_shards(survey: &Survey) -> Vec<Action> {
    // A member that has not answered might own the slots already.
    if !survey.shards.iter().all(|shard| shard.primary.is_some() || shard.all_answer()) {
        return Vec::new();
    }
    let is_new =
        |shard: &&ShardSurvey| shard.primary.is_none() && !shard.was_formed() && !shard.home.overlaps(&survey.assigned);
    let new: Vec<_> = survey.shards.iter().filter(is_new).collect();
    let mut primaries: Vec<Node> = survey.shards.iter().filter_map(|shard| shard.primary).collect();
    let mut actions = Vec::new();
    for (position, shard) in new.iter().enumerate() {
        let crowding = |node: &Node| {
            let same_host = |other: &&Node| other.member.host == node.member.host;
            let later = new[position + 1..].iter().flat_map(|shard| &shard.nodes);
            (primaries.iter().filter(same_host).count(), later.filter(same_host).count())
        };
        let candidates = shard.staying().filter(|node| node.follows().is_none());
        if let Some(node) = candidates.min_by_key(|node| (node.view.keys == 0, crowding(node))) {
            let epoch = u64::from(shard.number) + 1;
            actions.push(node.does(Step::Claim(shard.home.clone(), Claim::Founding { epoch })));
            primaries.push(node);
        }
    }
    actions
}

pub(super) fn attach_replicas(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for shard in &survey.shards {
        let Some(primary) = shard.firm_primary() else { continue };
        let is_free = |node: &Node| match node.follows() {
            // Replicating would erase whatever keys it has.
            None => node.slots().is_empty() && node.view.keys == 0,
            // It may hold the last copy of a lost primary's slots.
            Some(id) => id != primary.id() && survey.orphaned_slots(id).is_empty(),
        };
        for node in shard.staying().filter(is_free).filter(|node| node.agrees_about(primary)) {
            let (id, name) = (primary.id().to_owned(), primary.member.name.clone());
            actions.push(node.does(Step::Replicate { id, name }));
        }
    }
    actions
}

/// Returns slots that nobody owns to the shard whose even share they are part of.
pub(super) fn fill_gaps(survey: &Survey) -> Vec<Action> {
    let primaries: Option<Vec<_>> = survey.shards.iter().map(ShardSurvey::firm_primary).collect();
    let count = survey.shards.len() as u32;
    let claim = |(shard, primary): (u32, Node)| {
        let gap = Slots::share(shard, count).without(&survey.assigned);
        (!gap.is_empty()).then(|| primary.does(Step::Claim(gap, Claim::Gap)))
    };
    (0..).zip(primaries.unwrap_or_default()).filter_map(claim).collect()
}
