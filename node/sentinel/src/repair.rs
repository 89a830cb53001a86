//! Telling servers whom to follow. Outside a failover, any sentinel does it for a server that has
//! the wrong role or the wrong primary, once it has had time to hear of a newer configuration.

use keyfleet_position::Term;

use crate::Millis;
use crate::group::{Group, Who};
use crate::link::Ask;
use crate::output::{Outbox, Severity};
use crate::settings::Settings;

/// A replica that leads is left alone for this many hello periods.
const HELLOS_TO_WAIT: Millis = 4;

pub(crate) fn run(now: Millis, group: &mut Group, stagger_ms: Millis, settings: &Settings, out: &mut Outbox) {
    let periods = &settings.periods;
    let is_sound = group.primary.is_reachable()
        && group
            .primary
            .report()
            .is_some_and(|report| report.is_primary && now < report.received_at + 2 * periods.info_ms);
    if !is_sound || group.failover.is_some() {
        return;
    }
    // A newer configuration was voted for by a majority, so one of these would have told of it.
    let has_spoken = |at| now <= at + 2 * periods.publish_ms;
    let informants =
        group.peers.iter().filter(|peer| peer.is_reachable() && peer.peer.hello_at.is_some_and(has_spoken));
    let is_informed = informants.count() + 1 >= group.majority();
    for who in group.servers().skip(1) {
        let (replica, server) = (&group[who], &group[who].server);
        let Some(report) = replica.report().filter(|_| replica.is_reachable() && replica.id != group.primary.id) else {
            continue;
        };
        // Another sentinel may just have dealt with it, and so closed the link.
        if server.info_asked_at.is_none() || replica.commands.awaits(Ask::Info) {
            continue;
        }
        let has_waited = |since: Millis, wait_ms| now > since.max(server.recovered_at) + wait_ms + stagger_ms;
        // The primary must have been seen to lead after this server was seen not to follow.
        let is_checked = group.primary.report().is_some_and(|primary| primary.asked_at >= server.upstream_since);
        let (name, is_due) = if report.awaits_role {
            ("+fix-slave-config", is_informed && is_checked)
        } else if report.is_primary {
            // This sentinel may never have known it as the primary.
            let is_of_older_term = group.primary.report().is_some_and(|primary| {
                report.knows_terms && primary.knows_terms && report.greatest_term() < primary.greatest_term()
            });
            let is_urgent = (server.is_deposed || is_of_older_term) && settings.host.fast_failover && is_informed;
            ("+convert-to-slave", is_urgent || has_waited(server.role_since, HELLOS_TO_WAIT * periods.publish_ms))
        } else {
            let is_astray = !replica.follows(&group.primary);
            ("+fix-slave-config", is_astray && has_waited(server.upstream_since, group.options.failover_timeout_ms))
        };
        if is_due && (is_informed || !settings.host.safe_restart) {
            if assign(now, group, who, Some(Who::Primary), settings, out) {
                group.announce((Severity::Notice, name), who, "", settings, out);
            }
        } else if report.awaits_role && !is_checked && !group.primary.commands.awaits(Ask::Info) {
            group.primary.server.info_asked_at = None;
        }
    }
}

/// Tells a server to follow `primary`, or else to lead, and closes its clients so that they look
/// again. Returns false if it cannot be told now.
pub(crate) fn assign(
    now: Millis,
    group: &mut Group,
    who: Who,
    primary: Option<Who>,
    settings: &Settings,
    out: &mut Outbox,
) -> bool {
    let (host, port) = match primary.map(|primary| &group[primary].address) {
        None => ("NO".to_owned(), "ONE".to_owned()),
        // Within a deployment a wrong address is found out, so a failover need not depend on DNS.
        Some(address) => {
            (address.shown(settings.announce_hostnames && !settings.is_private()), address.port.to_string())
        }
    };
    if !group[who].commands.has_room() {
        return false;
    }
    match primary {
        // It may never have heard of the last leader, whose clock may have been ahead of its own.
        None => tell_term(now, group, who, group.greatest_term, out),
        // One that has led unasked keeps the writes of a later term until it has synced.
        Some(primary) => {
            if let Some(term) = group[who].report().and_then(|report| report.position.term) {
                tell_term(now, group, primary, term, out);
            }
        }
    }
    let (server, options) = group.member(who);
    let requests: [&[&[u8]]; 6] = [
        &[b"MULTI"],
        &[b"SLAVEOF", host.as_bytes(), port.as_bytes()],
        &[b"CONFIG", b"REWRITE"],
        &[b"CLIENT", b"KILL", b"TYPE", b"normal"],
        &[b"CLIENT", b"KILL", b"TYPE", b"pubsub"],
        &[b"EXEC"],
    ];
    requests.iter().for_each(|words| server.commands.send(now, Ask::Unheeded, options.request(words), out));
    server.forget_report(now);
    // A server that refuses is asked again at the pace of INFO, not at that of the network.
    if primary.is_some() {
        server.server.info_asked_at = Some(now);
    }
    true
}

/// Has a server that leads, or is about to, take a term above `term`.
fn tell_term(now: Millis, group: &mut Group, who: Who, term: Term, out: &mut Outbox) {
    let (server, options) = group.member(who);
    if server.commands.has_room() && server.report().is_some_and(|own| own.knows_terms && own.greatest_term() < term) {
        let number = term.number().to_string();
        server.commands.send(now, Ask::Unheeded, options.request(&[b"REPLCONF", b"term", number.as_bytes()]), out);
    }
}
