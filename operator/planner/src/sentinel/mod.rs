//! The plan for a RedisSentinel. Sentinels decide who leads; the plan follows them, and decides in
//! their place only at the very start, or when too few of them run.

mod health;
mod roles;
mod sentinels;
mod survey;
#[cfg(test)]
mod tests;

use crate::change::{self, Copies};
use crate::model::{Group, Observation};
use crate::{Action, Plan, Step, members};
use survey::Survey;

/// The numbers that the spec asks for.
#[derive(Clone, Debug)]
pub struct Goal {
    pub replicas: u32,
    pub sentinels: u32,
    pub quorum: u32,
    /// The other options of SENTINEL SET.
    pub options: Vec<(&'static str, u32)>,
    /// The spec was refused, so what runs is healed and nothing is taken away from it.
    pub is_refused: bool,
}

pub fn plan(goal: &Goal, observation: &Observation) -> Plan {
    let goal = &Goal { is_refused: goal.is_refused || observation.hold.is_some(), ..goal.clone() };
    let survey = Survey::new(goal, observation);
    let copies = [survey.copies()];
    let (size, discards) = resize(&survey, &copies[0]);

    let mut actions = members::configure(observation.members());
    actions.extend(sentinels::introduce(&survey));
    actions.extend(roles::appoint(&survey, size));
    actions.extend(roles::attach(&survey));
    actions.extend(sentinels::tune(&survey));
    actions.extend(sentinels::forget(&survey));
    actions.extend(discards);
    actions.extend(change::repair(&copies, observation.can_roll));
    if !goal.is_refused {
        let steps = change::roll(&copies, goal.replicas, observation.can_roll);
        actions.extend(steps.into_iter().filter_map(|action| for_sentinels(&survey, action)));
    }
    actions.extend(sentinels::roll(&survey).filter(|_| observation.can_roll));

    let report = health::report(&survey);
    let mut plan = Plan {
        sizes: [(Group::Shard(0), size), (Group::Sentinels, sentinels::size(&survey))].into(),
        actions,
        roles: health::roles(&survey),
        scale: report.replicas.len() as u32,
        shards: vec![report],
        slots_to_move: Some(0),
        available: survey.primary.is_some(),
        findings: health::findings(&survey),
        ..Plan::default()
    };
    members::conclude(&mut plan, observation);
    plan
}

/// How many servers should run now, and the volumes that are no longer needed.
fn resize(survey: &Survey, copies: &Copies) -> (u32, Vec<Action>) {
    let team = survey.servers;
    let wanted = match survey.goal.is_refused && team.size > 0 {
        true => team.size,
        false => change::wanted_size(team, copies.holds_data, survey.goal.replicas),
    };
    // Sentinels cannot forget their primary, and replace a silent one only with a server that has data.
    let size_for_named = survey.named.filter(|_| survey.primary.is_none()).map_or(0, |named| named.place.index + 1);
    let wanted = wanted.max(size_for_named);
    if copies.fit_in(wanted) {
        (wanted, change::discard_volumes(team, wanted).collect())
    } else if survey.primary.is_some() {
        (wanted.max(team.size), Vec::new())
    } else if team.members.iter().all(|member| member.is_blank()) {
        (wanted, Vec::new())
    } else {
        (wanted.max(change::size_for_volumes(team)), Vec::new())
    }
}

/// In a cluster the heir asks for a handover. Here the primary offers it.
fn for_sentinels(survey: &Survey, action: Action) -> Option<Action> {
    let Step::Promote(_) = action.step else { return Some(action) };
    let heir = survey.servers.members.iter().find(|member| member.place == action.at && !member.has_stale_name)?;
    Some(survey.primary?.member.does(Step::HandOver { to: heir.known_as.clone(), name: heir.name.clone() }))
}
