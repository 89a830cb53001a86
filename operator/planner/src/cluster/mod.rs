//! The plan for a RedisCluster.

mod health;
mod membership;
mod recovery;
mod reshard;
mod retirement;
mod roles;
mod spread;
mod survey;
#[cfg(test)]
mod tests;

use crate::model::{Group, Observation};
use crate::{Goal, Plan, Reason, change, members};
use survey::Survey;

pub fn plan(goal: Goal, observation: &Observation) -> Plan {
    let goal = Goal { is_refused: goal.is_refused || observation.hold.is_some(), ..goal };
    let survey = Survey::new(goal, observation);
    let copies: Vec<_> = survey.shards.iter().map(|shard| survey.copies(shard)).collect();

    let mut actions = members::configure(observation.members());
    // Founding comes before meeting, because only a node that knows no other can be given an epoch.
    actions.extend(roles::assign_vacant_slots(&survey));
    actions.extend(membership::meet(&survey));
    actions.extend(recovery::recover(&survey));
    actions.extend(roles::attach_replicas(&survey));
    actions.extend(membership::forget(&survey));

    let mut plan = Plan { actions, findings: health::findings(&survey), ..Plan::default() };
    for (shard, copies) in survey.shards.iter().zip(&copies) {
        let (size, actions) = retirement::resize(&survey, shard, copies);
        plan.actions.extend(actions);
        if size > 0 || !shard.team.members.is_empty() {
            plan.sizes.insert(Group::Shard(shard.number), size);
        }
    }

    let reshard = reshard::plan(&survey);
    plan.actions.extend(change::repair(&copies, observation.can_roll));
    // A handover would fail the moves of its shard. A shard that is to be removed is not worth a roll.
    if !survey.is_moving && reshard.actions.is_empty() && !goal.is_refused {
        plan.actions.extend(change::roll(
            &copies[..copies.len().min(goal.shards as usize)],
            goal.replicas,
            observation.can_roll,
        ));
    }
    plan.actions.extend(reshard.actions);
    plan.findings.extend(reshard.findings);
    plan.slots_to_move = reshard.slots_to_move;

    if plan.findings.is_empty() {
        plan.findings.extend(health::disagreement(&survey));
    }
    if plan.findings.is_empty()
        && !goal.is_refused
        && let Some((heir, handover)) = spread::next_handover(&copies)
    {
        plan.findings.push(Reason::Spreading.because(format!("{heir} is to lead, so that the primaries are spread")));
        plan.actions.push(handover);
    }

    let reported = survey.shards.iter().rposition(|shard| plan.sizes.contains_key(&Group::Shard(shard.number)));
    let reported = &survey.shards[..reported.map_or(0, |last| last + 1)];
    plan.shards = reported.iter().map(|shard| health::report(&survey, shard)).collect();
    plan.scale = plan.shards.iter().filter(|shard| !shard.slots.is_empty()).count() as u32;
    plan.roles = health::roles(&survey);
    plan.available = health::unserved(&survey).is_empty();
    members::conclude(&mut plan, observation);
    plan
}
