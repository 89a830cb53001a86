//! Says how the servers and the sentinels stand.

use std::collections::BTreeMap;

use super::sentinels;
use super::survey::Survey;
use crate::model::{Member, Place, SentinelView, Slots, Standing};
use crate::{Finding, Reason, Role, ShardReport, members};

/// The one shard has every key, and so every slot, from its first primary on.
pub(super) fn report(survey: &Survey) -> ShardReport {
    ShardReport {
        primary: survey.primary.map(|primary| primary.member.name.clone()),
        replicas: survey.in_sync().map(|member| member.name.clone()).collect(),
        slots: if survey.primary.is_some() || survey.has_led() { Slots::all() } else { Slots::default() },
    }
}

pub(super) fn roles(survey: &Survey) -> BTreeMap<Place, Option<Role>> {
    let mut roles: BTreeMap<_, _> =
        survey.sentinels.members.iter().map(|it| (it.place, Some(Role::Sentinel))).collect();
    // Labels stay as they are until the sentinels have spoken, so that the Service moves in one step.
    let Some(primary) = survey.primary else { return roles };
    for server in &survey.answering {
        let role = match server.standing {
            _ if primary.member.place == server.member.place => Some(Role::Primary),
            Standing::Following(_) => Some(Role::Replica),
            _ => None,
        };
        roles.insert(server.member.place, role);
    }
    roles
}

pub(super) fn findings(survey: &Survey) -> Vec<Finding> {
    let (goal, all) = (survey.goal, survey.servers.members.iter().chain(&survey.sentinels.members).collect::<Vec<_>>());
    let mut findings = members::findings(&all);
    for (team, size, aim) in [
        (survey.servers, goal.replicas + 1, format!("{} replicas", goal.replicas)),
        (survey.sentinels, goal.sentinels, format!("{} sentinels", goal.sentinels)),
    ] {
        if team.size != size || team.members.len() != size as usize {
            findings.push(Reason::Scaling.because(format!("going to {aim}")));
        }
    }
    let Some(primary) = survey.primary.map(|primary| primary.member) else {
        let started = survey.answering.len() + survey.watchers.len();
        findings.push(match survey.has_led() {
            true if survey.can_decide() => Reason::NoPrimary.because("the sentinels have yet to choose a primary"),
            true => Reason::NoPrimary.because("there is no primary, and too few sentinels answer to choose one"),
            false => Reason::Forming
                .because(format!("{started} of {} nodes have started", goal.replicas + 1 + goal.sentinels)),
        });
        return findings;
    };
    let in_sync: Vec<_> = survey.in_sync().map(|member| member.place).chain([primary.place]).collect();
    let lagging =
        survey.answering.iter().map(|server| server.member).filter(|it| !it.leaving && !in_sync.contains(&it.place));
    findings.extend(
        lagging.map(|it| Reason::Syncing.because(format!("{} is not yet in sync with {}", it.name, primary.name))),
    );
    if findings.is_empty() {
        let complaint = |(sentinel, view): &(&Member, &SentinelView)| {
            Some(format!("{} {}", sentinel.name, lack(survey, &all, sentinel, view)?))
        };
        findings.extend(survey.watchers.iter().find_map(complaint).map(|message| Reason::Settling.because(message)));
        if all.iter().any(|member| member.view().is_some_and(|view| !view.has_current_password)) {
            findings.push(Reason::Settling.because("not every node has the new password"));
        }
    }
    findings
}

/// What keeps a sentinel from being able to fail over as the spec says.
fn lack(survey: &Survey, all: &[&Member], sentinel: &Member, view: &SentinelView) -> Option<String> {
    let primary = survey.primary?.member;
    let is_unseen = |it: &&&Member| {
        ![sentinel.place, primary.place].contains(&it.place) && view.members.get(&it.known_as) != Some(&true)
    };
    if view.primary != primary.known_as || !view.is_calm {
        Some(format!("does not yet see {} lead", primary.name))
    } else if let Some(unseen) = all.iter().find(is_unseen) {
        Some(format!("is not yet in touch with {}", unseen.name))
    } else if let Some(address) = sentinels::departed(survey, view).next() {
        Some(format!("has yet to forget {address}"))
    } else {
        sentinels::stale_options(survey, view).first().map(|(name, _)| format!("has yet to take {name}"))
    }
}
