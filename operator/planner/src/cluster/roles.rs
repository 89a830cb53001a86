//! Gives every slot an owner, and every other member of a shard a primary to follow.

use super::survey::{Node, ShardSurvey, Survey};
use crate::model::Slots;
use crate::{Action, Claim, Step};

/// Gives out the slots that nobody owns: to the shard that last had them, or else by even shares.
/// That is also how a new cluster gets its first primaries, on as many hosts as it can.
pub(super) fn assign_vacant_slots(survey: &Survey) -> Vec<Action> {
    let mut vacant = Slots::all().without(&survey.assigned);
    let is_new = !survey.shards.iter().any(ShardSurvey::holds_data);
    // A member that has not answered might own the slots already.
    let is_known = |shard: &ShardSurvey| match shard.firm_primary() {
        Some(_) => true,
        None => shard.primary.is_none() && if is_new { shard.is_complete() } else { shard.is_accounted_for() },
    };
    if vacant.is_empty() || !survey.shards.iter().all(is_known) {
        return Vec::new();
    }
    let kept: Vec<_> = survey.shards.iter().filter(|shard| !shard.is_surplus).collect();
    let were_owned = Slots::union(survey.shards.iter().map(|shard| &shard.team.recorded_slots));
    let homeless = vacant.without(&Slots::union(kept.iter().map(|shard| &shard.team.recorded_slots)));
    let mut primaries: Vec<Node> = survey.shards.iter().filter_map(|shard| shard.primary).collect();
    let mut actions = Vec::new();
    for (position, shard) in kept.iter().enumerate() {
        let share = Slots::share(shard.number, survey.goal.shards).shared_with(&homeless);
        let slots = Slots::union([&shard.team.recorded_slots, &share]).shared_with(&vacant);
        let later: Vec<_> = kept[position + 1..].iter().flat_map(|shard| shard.staying()).collect();
        let Some(owner) = shard.primary.or_else(|| shard.candidate(&primaries, &later)) else { continue };
        let claim = if owner.leads() && slots.without(&shard.team.recorded_slots).is_empty() {
            Claim::Gap
        } else if slots.overlaps(&were_owned) {
            Claim::Lost
        } else if owner.leads() {
            Claim::Gap
        } else {
            Claim::Founding { epoch: u64::from(shard.number) + 1 }
        };
        if !slots.is_empty() && (claim != Claim::Lost || may_outrank(survey, owner)) {
            vacant = vacant.without(&slots);
            primaries.extend(shard.primary.is_none().then_some(owner));
            actions.push(owner.does(Step::Claim(slots, claim)));
        }
    }
    actions
}

/// Whether `node` can take the highest epoch. That would also make any stale claim of its win.
pub(super) fn may_outrank(survey: &Survey, node: Node) -> bool {
    survey.knows_newest_epoch(node) && (!node.leads() || (node.cluster.is_ok && survey.voters_agree_about(node)))
}

pub(super) fn attach_replicas(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for shard in &survey.shards {
        // A stale claim can make a shard seem vacant while its primary is away.
        let Some(head) = shard.firm_head().filter(|head| head.leads() || survey.is_agreed) else { continue };
        let is_free = |node: &Node| match node.follows() {
            // Replicating would erase whatever keys it has.
            None => node.id() != head.id() && node.slots().is_empty() && node.view.keys == 0,
            // It may hold the last copy of a lost primary's slots.
            Some(id) => id != head.id() && survey.orphaned_slots(id).is_empty(),
        };
        for node in shard.staying().filter(is_free).filter(|node| node.agrees_about(head)) {
            let (id, name) = (head.id().to_owned(), head.member.name.clone());
            actions.push(node.does(Step::Replicate { id, name }));
        }
    }
    actions
}
