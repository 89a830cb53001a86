//! What holds for every member, whatever its role and the kind of its resource.

use crate::model::{Member, Observation, State};
use crate::{Action, Finding, Plan, Reason, Step};

/// Gives each node the password and the directives that it lacks. Neither needs a restart.
pub(crate) fn configure<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<Action> {
    let mut actions = Vec::new();
    for member in members.filter(|member| !member.leaving) {
        let Some(view) = member.view() else { continue };
        if !view.has_current_password {
            actions.push(member.does(Step::SetPassword));
        }
        if !view.stale_directives.is_empty() {
            actions.push(member.does(Step::Configure(view.stale_directives.clone())));
        }
    }
    actions
}

/// The members that do not run well, and how far a roll or a change of directives has got.
pub(crate) fn findings(members: &[&Member]) -> Vec<Finding> {
    let mut findings: Vec<_> = members.iter().copied().filter_map(ailment).collect();
    let all = members.len();
    let up_to_date = members.iter().filter(|member| !member.outdated).count();
    if up_to_date < all {
        findings.push(Reason::Rolling.because(format!("{up_to_date} of {all} nodes are up to date")));
    }
    let stale = members.iter().filter_map(|member| member.view()?.stale_directives.first());
    if let Some(name) = stale.clone().next() {
        findings
            .push(Reason::Reconfiguring.because(format!("{} of {all} nodes have yet to take {name}", stale.count())));
    }
    findings
}

/// Adds the progress of a roll, and the cause if a change has to wait.
pub(crate) fn conclude(plan: &mut Plan, observation: &Observation) {
    let is_needed =
        |member: &&Member| plan.sizes.get(&member.place.group).is_some_and(|size| member.place.index < *size);
    plan.nodes = plan.sizes.values().sum();
    plan.updated_nodes = observation.members().filter(is_needed).filter(|it| !it.outdated && it.ready).count() as u32;
    if let Some(hold) = observation.hold.as_ref().filter(|_| !plan.findings.is_empty()) {
        plan.findings.push(Reason::Settling.because(format!("changes wait while {hold}")));
    }
}

fn ailment(member: &Member) -> Option<Finding> {
    let waiting = |what: &str| Some(Reason::WaitingForPod.because(format!("{} {what}", member.name)));
    match (&member.state, &member.trouble) {
        _ if member.leaving => waiting("is stopping"),
        (_, Some(trouble)) if trouble.lasting => {
            Some(Reason::PodFailing.because(format!("{} cannot run: {}", member.name, trouble.message)))
        }
        (_, Some(trouble)) => waiting(&format!("cannot run: {}", trouble.message)),
        (State::Stopped, _) => waiting("has not started"),
        (State::Silent(why), _) => waiting(&format!("does not answer: {why}")),
        (State::Loading, _) => waiting("is loading its data"),
        (State::Answering(_), _) if !member.ready => waiting("is not ready"),
        (State::Answering(_), _) => None,
    }
}
