//! Which server should lead next.
//!
//! A replica that was following when the primary failed is *warm*, and is chosen as Redis chooses:
//! by priority, position and run id. A server that has restarted since is *cold*. It may hold anything,
//! or nothing, so it is chosen only by its data, and only after the others have had time to show theirs.
//! It passes a warm one only with newer data. A server whose AOF is not complete loses every tie.

use std::cmp::Reverse;

use keyfleet_position::{Position, Ranking};

use crate::Millis;
use crate::group::{Group, Who};
use crate::report::Report;
use crate::settings::Settings;

/// A replica cut off for more than this many `down-after` periods before the failure is too stale.
const STALE_PERIODS: Millis = 10;
/// A silent server is waited for this many `down-after` periods before a cold one leads.
const COLD_PATIENCE_PERIODS: Millis = 6;
/// Within this time, the replicas of a restarted primary have called it and so become known.
const ROLL_CALL_MS: Millis = 2000;
/// An answer is fresh for this many ping periods.
const FRESH_PINGS: Millis = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    Promote(Who),
    /// A server that has not reported may have the newest data.
    Wait,
    Nobody,
}

pub(crate) fn choose(now: Millis, group: &Group, settings: &Settings) -> Choice {
    let periods = &settings.periods;
    let down_ms = group.primary.down_since.map(|since| now - since);
    let fresh_ms = if down_ms.is_some() { FRESH_PINGS * periods.ping_ms } else { 3 * periods.info_ms };
    let reported: Vec<(Who, &Report)> = group
        .servers()
        .filter(|&who| group[who].commands.is_up() && (who == Who::Primary || !group[who].is_down()))
        // A primary that has gone silent may have taken writes since its last report.
        .filter(|&who| !settings.host.safe_restart || !group[who].is_overdue(now, group.options.down_after_ms))
        .filter(|&who| now <= group[who].pulse.good_at + FRESH_PINGS * periods.ping_ms)
        .filter_map(|who| Some((who, group[who].report().filter(|report| now <= report.received_at + fresh_ms)?)))
        // A new connection may have reached a new process, which has lost what the last one reported.
        .filter(|&(who, report)| !settings.host.safe_restart || report.asked_at >= group[who].commands.dialed_at)
        .collect();
    let primary = reported.iter().find(|(who, _)| *who == Who::Primary).map(|found| found.1);
    let is_cold = |who, report: &Report| {
        report.awaits_role
            || settings.host.safe_restart && (report.link_down_ms.is_none() || standing(group, who, report).is_none())
    };
    let max_link_down_ms = down_ms.unwrap_or(0) + STALE_PERIODS * group.options.down_after_ms;
    // While the primary still has the same data, the change is a planned one, and can wait for an AOF.
    let is_unfit = |report: &Report| {
        let is_needless = |own: &Report| {
            down_ms.is_none() || own.awaits_role && !own.is_loading && !report.position.is_newer_than(own.position)
        };
        report.is_aof_incomplete && primary.is_some_and(is_needless)
    };
    let eligible = || {
        let replicas = reported.iter().copied().filter(|&(who, _)| who != Who::Primary);
        replicas.filter(|(_, report)| !report.is_loading && report.priority != 0 && !is_unfit(report))
    };
    let ranking = Ranking::among(reported.iter().map(|(_, report)| report.position));
    let warm = eligible()
        .filter(|&(who, report)| !is_cold(who, report) && report.link_down_ms.unwrap_or(0) <= max_link_down_ms)
        .max_by_key(|&(who, report)| {
            let standing = standing(group, who, report);
            let (is_followed, position) = standing.unwrap_or_default();
            (
                is_followed,
                standing.is_some(),
                Reverse(report.priority),
                ranking.rank(position),
                report.is_primary,
                !report.is_aof_incomplete,
                Reverse(&report.run_id),
            )
        });
    match warm {
        Some((who, best)) if best.is_primary => Choice::Promote(who),
        Some((who, best)) => {
            let restarted = primary.filter(|own| own.awaits_role && !own.is_loading).map(|own| (Who::Primary, own));
            // A cold replica may hold a stranger's data, unless it names a history of this group.
            let is_ours = |report: &Report| {
                report.history == best.history
                    || group.primary.report().is_some_and(|own| own.history == report.history)
            };
            let cold = eligible().filter(|&(who, report)| {
                is_cold(who, report) && !report.is_primary && is_ours(report) && report.priority <= best.priority
            });
            let newer =
                cold.chain(restarted).filter(|(_, report)| ranking.rank(report.position) > ranking.rank(best.position));
            Choice::Promote(newer.max_by_key(|(_, report)| ranking.rank(report.position)).map_or(who, |found| found.0))
        }
        None => match down_ms {
            Some(down_ms) if reported.iter().any(|&(who, report)| is_cold(who, report)) => {
                by_data(group, &reported, down_ms)
            }
            _ => Choice::Nobody,
        },
    }
}

/// Whether others follow it already, and how much of the primary's stream it has. `None` for a
/// server that leads a history of its own, as a deposed or restarted primary does.
fn standing(group: &Group, who: Who, report: &Report) -> Option<(bool, Position)> {
    if !report.is_primary {
        return Some((false, report.position));
    }
    if group[who].server.is_deposed {
        return None;
    }
    let others =
        || group.servers().filter(|&other| other != who).filter_map(|other| Some((other, group[other].report()?)));
    let is_followed = others().any(|(other, theirs)| theirs.is_link_up && group[other].follows(&group[who]));
    // An earlier leader promoted it, and then went silent.
    let is_heir = others().any(|(_, theirs)| !theirs.history.is_empty() && theirs.history == report.previous.0);
    // No majority has made it the primary, so what it has written since gives it no claim.
    (is_followed || is_heir).then(|| (is_followed, Position::in_history(&report.previous.0, report.previous.1)))
}

fn by_data(group: &Group, reported: &[(Who, &Report)], down_ms: Millis) -> Choice {
    let ranking = Ranking::among(reported.iter().map(|(_, report)| report.position));
    let lacks_terms = reported.iter().any(|(_, report)| report.has_data() && report.position.term.is_none());
    let newest = reported.iter().max_by_key(|&&(who, report)| {
        // Without terms, what a deposed primary wrote after it was replaced would pass for newer data.
        let is_suspect = lacks_terms && report.has_data() && group[who].server.is_deposed;
        let data = (report.has_data(), !is_suspect, ranking.rank(report.position), report.has_keys);
        let role = (report.is_primary, who == Who::Primary, report.priority != 0);
        (data, role, !report.is_aof_incomplete, Reverse((report.priority, &report.run_id)))
    });
    let Some(&(who, best)) = newest else { return Choice::Nobody };
    let is_complete = reported.len() == group.servers().count();
    let may_lead = match best.has_data() {
        true => is_complete || down_ms >= COLD_PATIENCE_PERIODS * group.options.down_after_ms,
        false => is_complete && best.uptime_ms >= ROLL_CALL_MS,
    };
    if !may_lead || reported.iter().any(|(_, report)| report.is_loading) {
        Choice::Wait
    } else if best.priority == 0 && who != Who::Primary {
        Choice::Nobody
    } else {
        Choice::Promote(who)
    }
}
