//! The leader's steps: win the election, choose a server, promote it, and point the others at it.

use crate::address::Address;
use crate::election::{self, Tally};
use crate::group::{Group, Who};
use crate::instance::Repointing;
use crate::link::Ask;
use crate::output::Severity::{Notice, Warning};
use crate::output::{Action, Outbox, Revision};
use crate::repair::assign;
use crate::selection::{self, Choice};
use crate::sentinel::Identity;
use crate::settings::Settings;
use crate::{Millis, detector};

/// How long the choice waits for every replica's latest offset.
const REPORT_PATIENCE_MS: Millis = 1000;
/// How old the last word of a primary that answers may be when the choice is made.
const LAST_LOOK_MS: Millis = 5;
/// A promotion that has not shown after this long is ordered again.
const REPEAT_MS: Millis = 1000;

#[derive(Debug)]
pub(crate) struct Failover {
    pub epoch: u64,
    pub stage: Stage,
    /// When the stage began.
    pub since: Millis,
    pub is_forced: bool,
    /// The state that holds this sentinel's vote for itself.
    pub revision: Revision,
    pub chosen: Option<Address>,
    /// When the chosen server was told to lead.
    pub told_at: Option<Millis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Electing,
    Selecting,
    Promoting,
    Repointing,
}

impl Failover {
    pub fn state_name(&self) -> &'static str {
        match self.stage {
            Stage::Electing => "wait_start",
            Stage::Selecting => "select_slave",
            Stage::Promoting if self.told_at.is_none() => "send_slaveof_noone",
            Stage::Promoting => "wait_promotion",
            Stage::Repointing => "reconf_slaves",
        }
    }
}

enum Step {
    Wait,
    Enter(Stage),
    Abort(&'static str, Who),
}

pub(crate) fn advance(now: Millis, group: &mut Group, me: &mut Identity, settings: &Settings, out: &mut Outbox) {
    while let Some(&Failover { stage, since, epoch, is_forced, revision, .. }) = group.failover.as_ref() {
        let is_needless = !is_forced && (!group.primary.is_down() || detector::seems_to_be_back(now, group, settings));
        let is_overtaken = group.vote.epoch > epoch || group.config_epoch >= epoch;
        let step = match stage {
            Stage::Electing | Stage::Selecting if is_needless || is_overtaken => {
                Step::Abort("-failover-abort-not-elected", Who::Primary)
            }
            Stage::Electing => {
                let tally = if is_forced { Tally::Won } else { election::tally(group, epoch, &me.id) };
                let timeout_ms = settings.periods.election_timeout_ms.min(election::pause_ms(group, settings) / 2);
                match tally {
                    Tally::Won if revision <= out.saved => take_office(group, settings, out),
                    Tally::Split => {
                        election::retry_soon(now, group, me);
                        Step::Abort("-failover-abort-not-elected", Who::Primary)
                    }
                    _ if now > since + timeout_ms => Step::Abort("-failover-abort-not-elected", Who::Primary),
                    _ => Step::Wait,
                }
            }
            Stage::Selecting => select(now, group, since, settings, out),
            Stage::Promoting => promote(now, group, since, settings, out),
            Stage::Repointing => return repoint(now, group, since, settings, out),
        };
        match (step, &mut group.failover) {
            (Step::Enter(stage), Some(failover)) => (failover.stage, failover.since) = (stage, now),
            (Step::Abort(name, who), _) => {
                group.failover = None;
                group.announce((Warning, name), who, "", settings, out);
            }
            _ => return,
        }
    }
}

fn take_office(group: &mut Group, settings: &Settings, out: &mut Outbox) -> Step {
    group.announce((Warning, "+elected-leader"), Who::Primary, "", settings, out);
    out.actions.extend(settings.crash_points.after_election.then_some(Action::Crash));
    group.announce((Warning, "+failover-state-select-slave"), Who::Primary, "", settings, out);
    group.servers().for_each(|who| group[who].server.info_asked_at = None);
    Step::Enter(Stage::Selecting)
}

fn select(now: Millis, group: &mut Group, since: Millis, settings: &Settings, out: &mut Outbox) -> Step {
    let is_awaited = |who: Who| {
        let server = &group[who];
        // A primary that has come back is asked too, since it may have the newest data.
        let matters =
            if who == Who::Primary { server.report().is_some_and(|own| own.awaits_role) } else { !server.is_down() };
        matters && server.report().is_none_or(|report| report.asked_at < since)
    };
    if now < since + REPORT_PATIENCE_MS && group.servers().any(is_awaited) {
        return Step::Wait;
    }
    if settings.host.safe_restart && now < since + 2 * REPORT_PATIENCE_MS && take_last_look(now, group) {
        return Step::Wait;
    }
    let Choice::Promote(who) = selection::choose(now, group, settings) else {
        return Step::Abort("-failover-abort-no-good-slave", Who::Primary);
    };
    group.announce((Warning, "+selected-slave"), who, "", settings, out);
    group.announce((Notice, "+failover-state-send-slaveof-noone"), who, "", settings, out);
    let chosen = group[who].address.clone();
    group.failover.iter_mut().for_each(|failover| failover.chosen = Some(chosen.clone()));
    Step::Enter(Stage::Promoting)
}

/// A primary that answers may have recovered, or been told to lead, while the others were awaited. It would then be
/// taking writes, so it is asked once more. Returns whether that answer is still to come.
fn take_last_look(now: Millis, group: &mut Group) -> bool {
    let is_answering = now <= group.primary.pulse.answered_at + group.options.down_after_ms;
    let primary = &mut group.primary;
    let is_fresh = now <= primary.pulse.answered_at + LAST_LOOK_MS
        && primary.report().is_some_and(|own| !own.awaits_role || now <= own.received_at + LAST_LOOK_MS);
    if is_fresh || !is_answering || !primary.is_down() || !primary.commands.is_up() {
        return false;
    }
    if !primary.commands.awaits(Ask::Ping) && !primary.commands.awaits(Ask::Info) {
        primary.pulse.next_ping_at = 0;
        primary.server.info_asked_at = None;
    }
    true
}

fn promote(now: Millis, group: &mut Group, since: Millis, settings: &Settings, out: &mut Outbox) -> Step {
    const TIMEOUT: &str = "-failover-abort-slave-timeout";
    let (Some(who), Some(&Failover { epoch, told_at, .. })) = (group.chosen(), group.failover.as_ref()) else {
        return Step::Abort(TIMEOUT, Who::Primary);
    };
    if told_at.is_some() && group[who].report().is_some_and(|report| report.is_primary) {
        (group.config_epoch, group.is_confirmed) = (epoch, true);
        out.mark_changed();
        group.announce((Warning, "+promoted-slave"), who, "", settings, out);
        out.actions.extend(settings.crash_points.after_promotion.then_some(Action::Crash));
        group.announce((Warning, "+failover-state-reconf-slaves"), Who::Primary, "", settings, out);
        group.reconfigure_clients("leader", &group[who].address, settings, out);
        group.hurry_hellos();
        return Step::Enter(Stage::Repointing);
    }
    // It was chosen for data that a restart may have taken from it.
    let has_restarted = group[who].report().is_some_and(|report| report.awaits_role && told_at.is_some())
        || told_at.is_none() && settings.host.safe_restart && group[who].commands.dialed_at > since
        || told_at.is_some() && !group[who].commands.is_up() && group[who].is_down();
    if now > since + group.options.failover_timeout_ms || has_restarted || group.vote.epoch > epoch && told_at.is_none()
    {
        return Step::Abort(TIMEOUT, who);
    }
    let is_due =
        told_at.is_none_or(|at| now >= at + REPEAT_MS && group[who].report().is_some() && group.vote.epoch == epoch);
    if is_due && assign(now, group, who, None, settings, out) {
        group.failover.iter_mut().for_each(|failover| failover.told_at = Some(now));
        if told_at.is_none() {
            group.announce((Notice, "+failover-state-wait-promotion"), who, "", settings, out);
        }
    }
    Step::Wait
}

fn repoint(now: Millis, group: &mut Group, since: Millis, settings: &Settings, out: &mut Outbox) {
    let head = group.head();
    let others: Vec<Who> = group.servers().skip(1).filter(|&who| group[who].id != group[head].id).collect();
    others.iter().for_each(|&who| note_progress(now, group, who, settings, out));
    let state = |group: &Group, who: Who| group[who].server.repointing;
    let is_late = now > since + group.options.failover_timeout_ms;
    // A promoted server that has failed or restarted is the next failover's business.
    let is_lost =
        group[head].is_down() && head != Who::Primary || group[head].report().is_some_and(|own| !own.is_primary);
    let is_busy =
        |who: &&Who| state(group, **who).is_some_and(|state| state != Repointing::Done) && !group[**who].is_down();
    let mut busy = others.iter().filter(is_busy).count();
    for &who in others.iter().filter(|_| !is_lost) {
        let has_turn = is_late || busy < group.options.parallel_syncs;
        if state(group, who).is_none() && has_turn && assign(now, group, who, Some(head), settings, out) {
            group[who].server.repointing = Some(Repointing::Sent(now));
            busy += 1;
            group.announce(
                (Notice, if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" }),
                who,
                "",
                settings,
                out,
            );
        }
    }
    let is_done = others.iter().all(|&who| state(group, who) == Some(Repointing::Done) || group[who].is_down());
    if is_late && !is_done {
        group.announce((Warning, "+failover-end-for-timeout"), Who::Primary, "", settings, out);
    }
    if is_done || is_late || is_lost {
        group.announce((Warning, "+failover-end"), Who::Primary, "", settings, out);
        group.switch_to(now, &group[head].address.clone(), settings, out);
    }
}

fn note_progress(now: Millis, group: &mut Group, who: Who, settings: &Settings, out: &mut Outbox) {
    let follows = group[who].follows(&group[group.head()]);
    let is_synced = follows && group[who].report().is_some_and(|report| report.is_link_up);
    let (name, state) = match group[who].server.repointing {
        Some(Repointing::Sent(_)) if follows => ("+slave-reconf-inprog", Repointing::Syncing),
        Some(Repointing::Sent(at)) if now > at + settings.periods.repoint_timeout_ms => {
            ("-slave-reconf-sent-timeout", Repointing::Done)
        }
        Some(Repointing::Syncing) if is_synced => ("+slave-reconf-done", Repointing::Done),
        _ => return,
    };
    group[who].server.repointing = Some(state);
    group.announce((Notice, name), who, "", settings, out);
}
