//! The sentinels themselves: their options, whom they know, their number and their roll.

use super::survey::Survey;
use crate::model::{KnownAs, Member, SentinelView, State, Team};
use crate::{Action, Step};

pub(super) fn stale_options(survey: &Survey, view: &SentinelView) -> Vec<(&'static str, u32)> {
    let wanted = survey.goal.options.iter().copied().chain([("quorum", survey.goal.quorum)]);
    let is_stale = |(name, value): &(&str, u32)| view.options.get(*name) != Some(&value.to_string());
    wanted.filter(is_stale).filter(|_| !survey.goal.is_refused).collect()
}

pub(super) fn tune(survey: &Survey) -> Vec<Action> {
    let stale = survey.watchers.iter().map(|(member, view)| (member, stale_options(survey, view)));
    stale.filter(|(_, options)| !options.is_empty()).map(|(member, options)| member.does(Step::Tune(options))).collect()
}

/// Whether it has a place or a process, or a volume that may come to hold the last copy.
fn is_here(team: &Team, member: &Member) -> bool {
    member.place.index < team.size || !matches!(member.state, State::Stopped) || member.has_volume
}

/// Sentinels find only the servers that follow their primary, but must weigh every copy when they choose.
pub(super) fn introduce(survey: &Survey) -> Vec<Action> {
    let mut actions = Vec::new();
    for server in survey.servers.members.iter().filter(|it| is_here(survey.servers, it) && !it.is_blank()) {
        let knows =
            |view: &SentinelView| view.primary == server.known_as || view.members.contains_key(&server.known_as);
        let unaware = survey.watchers.iter().filter(|(_, view)| !knows(view));
        actions.extend(unaware.map(|(sentinel, _)| sentinel.does(Step::Introduce(server.known_as.clone()))));
    }
    actions
}

/// Those that a sentinel knows, and of which nothing is left.
pub(super) fn departed<'a>(survey: &'a Survey, view: &'a SentinelView) -> impl Iterator<Item = &'a KnownAs> {
    let exists = |address: &KnownAs| {
        [survey.servers, survey.sentinels]
            .iter()
            .any(|team| team.members.iter().any(|member| member.known_as == *address && is_here(team, member)))
    };
    view.members.keys().filter(move |address| !exists(address) && **address != view.primary)
}

pub(super) fn forget(survey: &Survey) -> Vec<Action> {
    let pairs = survey.watchers.iter().flat_map(|(member, view)| departed(survey, view).map(move |it| (member, it)));
    pairs.map(|(member, address)| member.does(Step::Dismiss(address.clone()))).collect()
}

/// Whether a sentinel is in touch with every other that has a place, `but` one.
fn is_acquainted(survey: &Survey, sentinel: &Member, but: Option<&Member>) -> bool {
    let Some(view) = sentinel.view().and_then(|view| view.sentinel.as_ref()) else { return false };
    let others = survey.sentinels.members.iter().filter(|it| it.place != sentinel.place);
    let mut others = others.filter(|other| but.is_none_or(|but| but.place != other.place));
    sentinel.ready && !sentinel.leaving && others.all(|other| view.members.get(&other.known_as) == Some(&true))
}

/// They leave one at a time, each forgotten before the next, so that those that stay keep their majority.
pub(super) fn size(survey: &Survey) -> u32 {
    let (team, wanted) = (survey.sentinels, survey.goal.sentinels);
    let is_tidy =
        |(_, view): &(&Member, &SentinelView)| departed(survey, view).count() + stale_options(survey, view).len() == 0;
    let last_has_left =
        team.members.iter().all(|member| member.place.index < team.size) && survey.watchers.iter().all(is_tidy);
    match team.size {
        0 => wanted,
        size if survey.goal.is_refused => size,
        size if size > wanted => size - u32::from(last_has_left),
        _ => wanted,
    }
}

/// One at a time, once the servers have shown that the new spec works. One that does not run is replaced at once.
pub(super) fn roll(survey: &Survey) -> impl Iterator<Item = Action> {
    let outdated = || survey.sentinels.members.iter().filter(|member| member.outdated && !member.leaving);
    let broken = outdated().filter(|member| member.view().is_none() && !member.ready);
    let may_go = |member: &&Member| {
        let mut others = survey.sentinels.members.iter().filter(|other| other.place != member.place);
        member.view().is_some() && others.all(|other| is_acquainted(survey, other, Some(member)))
    };
    let is_their_turn = !survey.goal.is_refused
        && survey.settled_primary().is_some()
        && survey.servers.members.iter().all(|member| !member.outdated && !member.leaving);
    broken.chain(outdated().find(may_go).filter(|_| is_their_turn)).map(|member| member.does(Step::Replace))
}
