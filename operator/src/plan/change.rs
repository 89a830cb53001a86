//! Carries out edits to the spec: the number of replicas, and rolls.

use std::cmp::Reverse;

use super::survey::{Node, ShardSurvey, Survey};
use super::{Action, Promotion, Step};
use crate::model::{Member, State};

/// How many members the shard should end up with. A lone primary borrows a replica for its roll,
/// so that it has someone to hand its data to.
fn wanted_size(shard: &ShardSurvey, replicas: u32) -> u32 {
    let first_is_outdated = shard.observed.members.first().is_some_and(|member| member.outdated);
    let holds_data = shard.primary.is_some() || shard.was_formed();
    if replicas == 0 && first_is_outdated && holds_data { 2 } else { replicas + 1 }
}

/// How many members the shard should run now. The last places are given up only when the primary
/// is in none of them.
pub(super) fn size(shard: &ShardSurvey, replicas: u32) -> u32 {
    let wanted = wanted_size(shard, replicas);
    let may_shrink = match shard.firm_primary() {
        Some(primary) => primary.member.place.index < wanted,
        None => !shard.was_formed() && shard.primary.is_none(),
    };
    if may_shrink { wanted } else { wanted.max(shard.observed.size) }
}

pub(super) fn roll_and_scale(survey: &Survey, replicas: u32, can_roll: bool) -> Vec<Action> {
    let (mut replacements, mut handovers, mut repairs) = (Vec::new(), Vec::new(), Vec::new());
    for shard in &survey.shards {
        let wanted = wanted_size(shard, replicas);
        let kept = || shard.observed.members.iter().filter(|member| member.place.index < wanted);
        repairs.extend(kept().filter(|member| is_broken_leftover(shard, member)).map(replace));

        let Some(primary) = shard.firm_primary() else { continue };
        let followers = shard.staying().filter(|node| node.member.place.index < wanted);
        let followers: Vec<_> = followers.filter(|&node| is_sound_replica(survey, node, primary)).collect();
        let heir = followers.iter().max_by_key(|node| (!node.member.outdated, Reverse(node.member.place)));
        let handover = heir.map(|node| node.does(Step::Promote(Promotion::Handover)));
        if primary.member.place.index >= wanted {
            handovers.extend(handover);
        } else if can_roll && followers.len() as u32 + 1 == wanted {
            match followers.iter().find(|node| node.member.outdated) {
                Some(node) => replacements.push(replace(node.member)),
                None if primary.member.outdated => handovers.extend(handover),
                None => {}
            }
        }
    }
    // A bad change stops at its first pod: until one works with the new spec, no second is tried.
    let is_proof = |member: &Member| !member.outdated && member.ready && member.view().is_some();
    if !survey.members().any(is_proof) {
        let trial_runs = survey.members().any(|member| !member.outdated || member.leaving);
        replacements.truncate(usize::from(!trial_runs && repairs.is_empty()));
    }
    // Two elections at once would split the votes while both shards have their writes paused.
    handovers.truncate(1);
    let repairs = repairs.into_iter().filter(|_| can_roll);
    repairs.chain(replacements).chain(handovers).collect()
}

/// Whether an older spec left this member unable to work, so that replacing it risks nothing.
fn is_broken_leftover(shard: &ShardSurvey, member: &Member) -> bool {
    let another_leads = shard.firm_primary().is_some_and(|primary| primary.member.place != member.place);
    let is_dispensable = match &member.state {
        State::Stopped => true,
        State::Loading => false,
        State::Silent(_) => another_leads || !shard.was_formed(),
        State::Answering(_) => another_leads && member.trouble.is_some(),
    };
    member.outdated && !member.ready && !member.leaving && is_dispensable
}

/// Whether `node` could take over from `primary` right now, with every voter's consent.
fn is_sound_replica(survey: &Survey, node: Node, primary: Node) -> bool {
    let mut voters = survey.staying().filter(|voter| voter.leads());
    node.member.ready && node.in_sync_with(primary) && voters.all(|voter| voter.agrees_about(node))
}

fn replace(member: &Member) -> Action {
    Action { at: member.place, step: Step::Replace }
}
