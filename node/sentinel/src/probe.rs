//! The periodic requests to every member, PING, INFO and hello, and what the answers show.

use crate::address::Address;
use crate::group::{Group, Who};
use crate::hello::{Hello, hello_channel};
use crate::link::{Ask, Reply};
use crate::output::{Outbox, Severity};
use crate::report::Report;
use crate::sentinel::Identity;
use crate::settings::Settings;
use crate::{Millis, discovery};

/// How often servers are asked for INFO while something is wrong, or always under `fast-failover`.
const ALERT_INFO_MS: Millis = 1000;
/// The same under `fast-failover` while something is wrong.
const FAST_ALERT_INFO_MS: Millis = 200;

pub(crate) fn ask(now: Millis, group: &mut Group, who: Who, settings: &Settings, out: &mut Outbox) {
    let periods = &settings.periods;
    let is_alert = group.primary.is_down()
        || group.failover.is_some()
        // It may have handed over to a replica that has yet to say so.
        || group.primary.report().is_some_and(|report| !report.is_primary)
        || group[who].report().is_some_and(|report| !report.is_primary && !report.is_link_up);
    let info_ms = match (is_alert, settings.host.fast_failover) {
        (false, false) => periods.info_ms,
        (true, true) => FAST_ALERT_INFO_MS,
        _ => ALERT_INFO_MS,
    };
    let (instance, options) = group.member(who);
    if !instance.commands.has_room() {
        return;
    }
    if now >= instance.pulse.next_ping_at {
        instance.pulse.next_ping_at = now + periods.ping_ms.min(options.down_after_ms);
        instance.pulse.awaited_since.get_or_insert(now);
        instance.commands.send(now, Ask::Ping, options.request(&[b"PING"]), out);
    }
    let is_due = |asked_at| now >= asked_at + info_ms.min(periods.info_ms) && !instance.commands.awaits(Ask::Info);
    if who.is_server() && instance.server.info_asked_at.is_none_or(is_due) {
        instance.server.info_asked_at = Some(now);
        instance.commands.send(now, Ask::Info, options.request(&[b"INFO"]), out);
    }
}

pub(crate) fn say_hello(
    now: Millis,
    group: &mut Group,
    who: Who,
    me: &Identity,
    settings: &Settings,
    out: &mut Outbox,
) {
    let instance = &group[who];
    // A hello lets an isolated primary take writes again, so a deposed one gets none until it has stepped down.
    let is_being_replaced = who == Who::Primary && group.chosen().is_some_and(|chosen| chosen != who);
    let is_pretender = settings.is_private()
        && (instance.server.is_deposed || is_being_replaced)
        && instance.report().is_none_or(|report| report.is_primary);
    // Nor does a primary get one from a minority, since the others may be replacing it.
    let is_outvoted = || {
        let in_touch = 1 + group.peers.iter().filter(|peer| peer.is_reachable()).count();
        settings.is_private() && who == Who::Primary && !group.replicas.is_empty() && in_touch < group.majority()
    };
    let is_due = now >= instance.next_hello_at && instance.commands.has_room() && !is_pretender && !is_outvoted();
    let Some(ip) = instance.commands.local_ip.filter(|_| is_due) else { return };
    let primary = &group[group.head()].address;
    let hello = Hello {
        sender: settings.own_address(ip),
        id: me.id.clone(),
        current_epoch: me.epoch,
        name: group.name.clone(),
        primary: Address { host: settings.shown(primary), ..primary.clone() },
        config_epoch: group.config_epoch,
    };
    let (channel, message) = (hello_channel(&settings.host.deployment_id), hello.encode(settings.is_private()));
    let (instance, options) = group.member(who);
    instance.next_hello_at = now + settings.periods.publish_ms;
    instance.commands.send(
        now,
        Ask::Unheeded,
        options.request(&[b"PUBLISH", channel.as_bytes(), message.as_bytes()]),
        out,
    );
}

pub(crate) fn hear_ping(now: Millis, group: &mut Group, who: Who, reply: &Reply, out: &mut Outbox) {
    let (instance, options) = group.member(who);
    let code = match reply {
        Reply::Text(text) if text == b"PONG" => "PONG",
        Reply::Error(text) => text.split(' ').next().unwrap_or_default(),
        _ => "",
    };
    let pulse = &mut instance.pulse;
    pulse.answered_at = now;
    match code {
        "PONG" | "LOADING" | "MASTERDOWN" => {
            (pulse.good_at, pulse.has_been_alive, pulse.was_told_to_kill_script) = (now, true, false);
            (pulse.awaited_since, instance.commands.tries) = (None, 0);
            instance.server.rebooted_at.take_if(|_| code == "PONG");
        }
        "BUSY" if instance.down_since.is_some() && !pulse.was_told_to_kill_script => {
            pulse.was_told_to_kill_script = true;
            instance.commands.send(now, Ask::Unheeded, options.request(&[b"SCRIPT", b"KILL"]), out);
        }
        // A new connection logs in again.
        "NOAUTH" => instance.commands.close(out),
        _ => {}
    }
}

pub(crate) fn hear_report(
    now: Millis,
    group: &mut Group,
    who: Who,
    report: Report,
    settings: &Settings,
    out: &mut Outbox,
) {
    if !group[who].id.is_empty() && group[who].id != report.run_id {
        group.announce((Severity::Notice, "+reboot"), who, "", settings, out);
        group[who].server.rebooted_at = (who == Who::Primary).then_some(now);
        // The PONG that ends a reboot must come from the new process.
        group[who].pulse.next_ping_at = 0;
    }
    let old = group[who].server.report.take();
    if old.as_ref().map_or(who == Who::Primary, |old| old.is_primary) != report.is_primary {
        let name = if report.is_primary == (who == Who::Primary) { "+role-change" } else { "-role-change" };
        let detail = format!("new reported role is {}", if report.is_primary { "master" } else { "slave" });
        group.announce((Severity::Verbose, name), who, &detail, settings, out);
        group[who].server.role_since = now;
        if who == Who::Primary {
            // One of them may have taken over by FAILOVER.
            group.replicas.iter_mut().for_each(|replica| replica.server.info_asked_at = None);
        }
    }
    group.is_confirmed |= who == group.head() && report.is_primary;
    group.greatest_term = group.greatest_term.max(report.greatest_term());
    let was_linked = |old: &Report| {
        old.is_link_up && old.run_id == report.run_id && old.received_at >= group[who].server.recovered_at
    };
    let has_linked_up = report.is_link_up && !old.as_ref().is_some_and(was_linked);
    let instance = &mut group[who];
    if old.is_none_or(|old| old.upstream != report.upstream) {
        instance.server.upstream_since = now;
    }
    instance.server.is_deposed &= report.is_primary || report.awaits_role;
    instance.id.clone_from(&report.run_id);
    instance.server.report = Some(report);
    if has_linked_up && group.primary.is_down() {
        group.primary_doubted_at = Some(now);
    }
    discovery::find_replicas(now, group, who, settings, out);
}
