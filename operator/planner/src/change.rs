//! Rolls, and changes to the number of replicas. Each kind of resource says who leads a shard and
//! who could take over, and the order of the steps is the same for all.

use std::cmp::Reverse;

use crate::model::{Member, State, Team};
use crate::{Action, Promotion, Step};

/// The copies of one shard's data.
pub(crate) struct Copies<'a> {
    pub team: &'a Team,
    /// False only if the shard has nothing to lose.
    pub holds_data: bool,
    /// The primary, unless the role is contested or about to change hands.
    pub primary: Option<&'a Member>,
    /// The replicas that are ready, in sync, have a complete AOF if any, and could take over right now.
    pub heirs: Vec<&'a Member>,
}

/// How many members a shard should end up with. A lone primary borrows a replica for its roll, so
/// that it has someone to hand its data to.
pub(crate) fn wanted_size(team: &Team, holds_data: bool, replicas: u32) -> u32 {
    let first_is_outdated = team.members.first().is_some_and(|member| member.outdated);
    if replicas == 0 && first_is_outdated && holds_data { 2 } else { replicas + 1 }
}

impl Copies<'_> {
    /// Whether the first `wanted` places have the primary, and a replica if the others have one.
    pub fn fit_in(&self, wanted: u32) -> bool {
        let stays = |member: &Member| member.place.index < wanted;
        self.primary.is_some_and(stays)
            && (wanted == 1 || self.heirs.is_empty() || self.heirs.iter().any(|it| stays(it)))
    }
}

/// A size at which every volume that may hold data has a member to read it. Volumes outlive their
/// resource, so there can be more of them than the spec asks for.
pub(crate) fn size_for_volumes(team: &Team) -> u32 {
    let kept = team.members.iter().filter(|member| member.has_volume && member.may_hold_data);
    kept.map(|member| member.place.index + 1).fold(team.size, u32::max)
}

/// Deletes the volumes of the places from `size` on, once the platform has given those places up.
/// The caller must know that they hold nothing that is needed.
pub(crate) fn discard_volumes(team: &Team, size: u32) -> impl Iterator<Item = Action> {
    let given_up = team.members.iter().filter(move |member| member.place.index >= size.max(team.size));
    given_up.filter(|member| member.has_volume).map(|member| member.does(Step::DiscardVolume))
}

/// Replaces the members that an older spec left unable to work, which risks nothing.
pub(crate) fn repair(shards: &[Copies], can_roll: bool) -> Vec<Action> {
    let broken = shards.iter().flat_map(|shard| shard.team.members.iter().filter(|it| is_broken_leftover(shard, it)));
    broken.filter(|_| can_roll).map(|member| member.does(Step::Replace)).collect()
}

/// Restarts replicas, each in sync before the next. Hands over from a primary that is outdated, or
/// in a place that is being given up.
pub(crate) fn roll(shards: &[Copies], replicas: u32, can_roll: bool) -> Vec<Action> {
    let (mut replacements, mut handovers) = (Vec::new(), Vec::new());
    for shard in shards {
        let Some(primary) = shard.primary else { continue };
        let wanted = wanted_size(shard.team, shard.holds_data, replicas);
        let heirs: Vec<_> = shard.heirs.iter().filter(|member| member.place.index < wanted).collect();
        let heir = heirs.iter().max_by_key(|member| (!member.outdated, Reverse(member.place)));
        let handover = heir.map(|member| member.does(Step::Promote(Promotion::Handover)));
        if primary.place.index >= wanted {
            handovers.extend(handover);
        } else if can_roll && heirs.len() as u32 + 1 == wanted {
            match heirs.iter().find(|member| member.outdated) {
                Some(member) => replacements.push(member.does(Step::Replace)),
                None if primary.outdated => handovers.extend(handover),
                None => {}
            }
        }
    }
    // A bad change stops at its first pod: until one holds data with the new spec, no second is tried.
    let mut working = shards.iter().flat_map(|shard| shard.heirs.iter().chain(&shard.primary));
    if !working.any(|member| !member.outdated && member.ready) {
        let is_trial =
            |shard: &Copies, member: &Member| !member.outdated || member.leaving || is_broken_leftover(shard, member);
        let mut with_data = shards.iter().filter(|shard| shard.holds_data);
        let trial_runs = with_data.any(|shard| shard.team.members.iter().any(|member| is_trial(shard, member)));
        replacements.truncate(usize::from(!trial_runs));
    }
    // Two elections at once would split the votes while both shards have their writes paused.
    handovers.truncate(1);
    replacements.extend(handovers);
    replacements
}

fn is_broken_leftover(shard: &Copies, member: &Member) -> bool {
    let another_leads = shard.primary.is_some_and(|primary| primary.place != member.place);
    let is_dispensable = match &member.state {
        State::Stopped => true,
        State::Loading => false,
        State::Silent(_) => another_leads || !shard.holds_data,
        State::Answering(_) => (another_leads || !shard.holds_data) && member.trouble.is_some(),
    };
    member.outdated && !member.ready && !member.leaving && is_dispensable
}
