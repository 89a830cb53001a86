//! Which server should lead next.
//!
//! A replica that was following when the primary failed is *warm*, and is chosen as Redis chooses:
//! by priority, offset and run id. A server that has restarted since is *cold*. It may hold anything,
//! or nothing, so it is chosen only by its data, and only after the others have had time to show theirs.

use std::cmp::Reverse;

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
        .filter(|&who| now <= group[who].pulse.good_at + FRESH_PINGS * periods.ping_ms)
        .filter_map(|who| Some((who, group[who].report().filter(|report| now <= report.received_at + fresh_ms)?)))
        // A new connection may have reached a new process, which has lost what the last one reported.
        .filter(|&(who, report)| !settings.host.safe_restart || report.asked_at >= group[who].commands.dialed_at)
        .collect();
    let restarted =
        reported.iter().find(|(who, report)| *who == Who::Primary && report.awaits_role).map(|found| found.1);
    let is_cold = |who, report: &Report| {
        report.awaits_role
            || settings.host.safe_restart && (report.link_down_ms.is_none() || standing(group, who, report).is_none())
    };
    let max_link_down_ms = down_ms.unwrap_or(0) + STALE_PERIODS * group.options.down_after_ms;
    let warm = reported
        .iter()
        .filter(|&&(who, report)| who != Who::Primary && !is_cold(who, report) && !report.is_loading)
        .filter(|(_, report)| report.priority != 0 && report.link_down_ms.unwrap_or(0) <= max_link_down_ms)
        .max_by_key(|&&(who, report)| {
            let standing = standing(group, who, report);
            let (is_followed, offset) = standing.unwrap_or_default();
            (
                is_followed,
                standing.is_some(),
                Reverse(report.priority),
                offset,
                report.is_primary,
                Reverse(&report.run_id),
            )
        });
    match warm {
        Some((_, best))
            if restarted.is_some_and(|own| !best.is_primary && !own.is_loading && own.offset > best.offset) =>
        {
            Choice::Promote(Who::Primary)
        }
        Some(&(who, _)) => Choice::Promote(who),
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
fn standing(group: &Group, who: Who, report: &Report) -> Option<(bool, u64)> {
    if !report.is_primary {
        return Some((false, report.offset));
    }
    if group[who].server.is_deposed {
        return None;
    }
    let others =
        || group.servers().filter(|&other| other != who).filter_map(|other| Some((other, group[other].report()?)));
    let is_followed = others().any(|(other, theirs)| theirs.is_link_up && group[other].follows(&group[who]));
    // An earlier leader promoted it, and then went silent.
    let is_heir = others().any(|(_, theirs)| !theirs.history.is_empty() && theirs.history == report.previous.0);
    (is_followed || is_heir).then_some((is_followed, report.previous.1))
}

fn by_data(group: &Group, reported: &[(Who, &Report)], down_ms: Millis) -> Choice {
    let newest = reported.iter().max_by_key(|&&(who, report)| {
        // What a deposed primary wrote after it was replaced adds to its offset, and is not newer for that.
        let data =
            (report.has_data(), !(report.has_data() && group[who].server.is_deposed), report.offset, report.has_keys);
        (data, report.is_primary, who == Who::Primary, report.priority != 0, Reverse((report.priority, &report.run_id)))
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
