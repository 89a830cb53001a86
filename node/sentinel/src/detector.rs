//! Whether a member is down in this sentinel's eyes (SDOWN), and the primary in a quorum's (ODOWN).

use crate::election::Vote;
use crate::failover::Stage;
use crate::group::{Group, Who};
use crate::link::{Ask, Reply};
use crate::output::{Outbox, Severity};
use crate::sentinel::Identity;
use crate::settings::Settings;
use crate::{Millis, text};

/// Under `fast-failover`, how often the others are asked until a quorum agrees.
const FAST_ASK_MS: Millis = 50;
/// An opinion counts for this many ask periods.
const OPINION_PERIODS: Millis = 5;

pub(crate) fn judge(now: Millis, group: &mut Group, who: Who, settings: &Settings, out: &mut Outbox) {
    let pulse = &group[who].pulse;
    let has_answered = |since| pulse.good_at > since || group[who].report().is_some_and(|it| it.received_at >= since);
    let is_down = group[who].is_overdue(now, group.options.down_after_ms)
        || settings.host.fast_failover && pulse.is_refusing && pulse.has_been_alive
        // Only an answer ends it, and not a connection alone.
        || group[who].down_since.is_some_and(|since| !has_answered(since)) && pulse.awaited_since.is_some()
        || who == Who::Primary && has_resigned(now, group, settings);
    if is_down != group[who].is_down() {
        group[who].down_since = is_down.then_some(now);
        group[who].server.recovered_at = now;
        group.announce((Severity::Warning, if is_down { "+sdown" } else { "-sdown" }), who, "", settings, out);
        if who == Who::Primary {
            group.replicas.iter_mut().for_each(|replica| replica.server.info_asked_at = None);
        }
    }
}

/// Whether the primary answers, but not as a primary.
fn has_resigned(now: Millis, group: &Group, settings: &Settings) -> bool {
    let (primary, options) = (&group.primary, &group.options);
    let limit_ms = options.reboot_down_after_ms;
    if primary.server.rebooted_at.is_some_and(|at| limit_ms > 0 && now > at + limit_ms) {
        return true;
    }
    let Some(report) = primary.report().filter(|report| !report.is_primary) else { return false };
    let has_successor = || {
        let mut leaders =
            group.replicas.iter().filter(|replica| replica.report().is_some_and(|theirs| theirs.is_primary));
        report.is_link_up && leaders.any(|leader| primary.follows(leader))
    };
    report.awaits_role
        || settings.host.fast_failover && has_successor()
        || now > primary.server.role_since + options.down_after_ms + 2 * settings.periods.info_ms
}

/// With `safe-restart`: whether a silent primary has just been seen linked to a replica, or promoted by another sentinel,
/// or this sentinel has just come out of a minority. Its own connection may only be slow to recover, and a failover
/// would lose the writes that the primary is taking. So the primary gets one more `down-after`.
pub(crate) fn seems_to_be_back(now: Millis, group: &Group, settings: &Settings) -> bool {
    let Some(doubted_at) = group.primary_doubted_at.filter(|_| settings.host.safe_restart) else { return false };
    let pulse = &group.primary.pulse;
    let is_silent = pulse.is_refusing || now > pulse.good_at + group.options.down_after_ms;
    is_silent && pulse.good_at < doubted_at && now <= doubted_at + group.options.down_after_ms
}

/// A sentinel that sees most others down may be the one that is cut off.
fn note_minority(now: Millis, group: &mut Group) {
    let in_touch = 1 + group.peers.iter().filter(|peer| !peer.is_down()).count();
    if in_touch < group.majority() && group.primary.is_down() && !group.primary.pulse.is_refusing {
        group.primary_doubted_at = Some(now);
    }
}

pub(crate) fn count_opinions(now: Millis, group: &mut Group, settings: &Settings, out: &mut Outbox) {
    note_minority(now, group);
    let is_current = |at| now <= at + OPINION_PERIODS * settings.periods.ask_ms;
    let count = 1 + group.peers.iter().filter(|peer| peer.peer.says_down_at.is_some_and(is_current)).count();
    let is_down = group.primary.is_down() && count >= group.options.quorum;
    if is_down != group.odown_since.is_some() {
        group.odown_since = is_down.then_some(now);
        let (name, detail) = if is_down {
            ("+odown", format!("#quorum {count}/{}", group.options.quorum))
        } else {
            ("-odown", String::new())
        };
        group.announce((Severity::Warning, name), Who::Primary, &detail, settings, out);
    }
    if !group.primary.is_down() {
        group.peers.iter_mut().for_each(|peer| peer.peer.says_down_at = None);
    }
}

/// Asks the other sentinels what they see, and during an election for their votes too.
pub(crate) fn ask_peers(now: Millis, group: &mut Group, me: &Identity, settings: &Settings, out: &mut Outbox) {
    let Some(down_since) = group.primary.down_since else { return };
    let (epoch, candidate) = match &group.failover {
        // A candidate that forgot its own vote in a crash could give it again.
        Some(failover) if failover.revision > out.saved => return,
        Some(failover) if failover.stage == Stage::Electing => (failover.epoch, me.id.as_str()),
        _ => (me.epoch, "*"),
    };
    let is_urgent =
        settings.host.fast_failover && group.odown_since.is_none() && now < down_since + settings.periods.ask_ms;
    let period_ms = if is_urgent { FAST_ASK_MS } else { settings.periods.ask_ms };
    let address = &group.primary.address;
    let words = [settings.shown(address), address.port.to_string(), epoch.to_string(), candidate.to_owned()];
    let [host, port, epoch, candidate] = words.each_ref().map(String::as_bytes);
    for peer in group.peers.iter_mut().filter(|peer| peer.commands.has_room() && now >= peer.peer.next_question_at) {
        peer.peer.next_question_at = now + period_ms;
        let request = group.options.request(&[b"SENTINEL", b"is-master-down-by-addr", host, port, epoch, candidate]);
        peer.commands.send(now, Ask::Opinion, request, out);
    }
}

pub(crate) fn hear_opinion(now: Millis, group: &mut Group, who: Who, reply: &Reply) {
    let Reply::List(items) = reply else { return };
    let [Reply::Integer(is_down), Reply::Text(leader), Reply::Integer(epoch @ 0..)] = &items[..] else { return };
    let peer = &mut group[who].peer;
    peer.says_down_at = (*is_down == 1).then_some(now);
    if let Some(leader) = Some(text(leader)).filter(|leader| crate::hello::is_id(leader)) {
        peer.vote = Some(Vote { leader: Some(leader), epoch: *epoch as u64 });
    }
}
