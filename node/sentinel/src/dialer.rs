//! Keeping a link open to every member: looking up its name, connecting, logging in, and making
//! sure that the right process answers.

use std::net::IpAddr;

use crate::Millis;
use crate::group::{Group, Who};
use crate::hello::hello_channel;
use crate::link::{Ask, LinkId, Reply, Stage};
use crate::output::{Action, Outbox};
use crate::settings::Settings;

const LOOKUP_PERIOD_MS: Millis = 500;
const MIN_CONNECT_TIMEOUT_MS: Millis = 2000;
/// The longest pause between two tries under `fast-failover`. Otherwise it is the ping period.
const FAST_RETRY_MS: Millis = 250;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hangup {
    /// Nothing listens at the address.
    Refused,
    Lost,
}

pub(crate) fn maintain(now: Millis, group: &mut Group, who: Who, settings: &Settings, out: &mut Outbox) {
    let (key, periods) = (group.key, &settings.periods);
    let (instance, options) = group.member(who);
    if !instance.is_reachable() && now >= instance.next_lookup_at && instance.address.is_named() {
        instance.next_lookup_at = now + LOOKUP_PERIOD_MS;
        out.push(Action::Resolve(instance.address.host.clone()));
    }
    let patience_ms = options.down_after_ms / 2;
    let is_stuck = instance.commands.pending.front().is_some_and(|&(_, sent_at)| now > sent_at + patience_ms);
    // This sentinel's own hellos come back on a subscription that works.
    let is_deaf = now > instance.hellos.heard_at + 3 * periods.publish_ms;
    let longest_pause_ms = if settings.host.fast_failover { FAST_RETRY_MS } else { periods.ping_ms };
    let links = [(&mut instance.commands, is_stuck), (&mut instance.hellos, is_deaf)];
    for (link, is_dead) in links.into_iter().take(if who.is_server() { 2 } else { 1 }) {
        let age_ms = now - link.dialed_at;
        match link.stage {
            Stage::Up if is_dead && age_ms > periods.min_link_age_ms => link.close(out),
            Stage::Dialing | Stage::Greeting if age_ms > patience_ms.max(MIN_CONNECT_TIMEOUT_MS) => link.close(out),
            _ => {}
        }
        if let Some(target) = instance.address.socket().filter(|_| link.stage == Stage::Closed && now >= link.retry_at)
        {
            link.dial(now, key, target, longest_pause_ms, out);
        }
    }
    if !instance.commands.is_up() {
        instance.pulse.awaited_since.get_or_insert(now);
    }
}

pub(crate) fn greet(
    now: Millis,
    group: &mut Group,
    (who, id): (Who, LinkId),
    (my_id, local_ip): (&str, IpAddr),
    settings: &Settings,
    out: &mut Outbox,
) {
    let (instance, options) = group.member(who);
    let host = &settings.host;
    let is_for_commands = instance.commands.id == Some(id);
    let link = if is_for_commands { &mut instance.commands } else { &mut instance.hellos };
    (link.stage, link.local_ip, link.heard_at) = (Stage::Greeting, Some(local_ip), now);
    let mut send = |ask, words: &[&[u8]]| link.send(now, ask, options.request(words), out);
    let (user, password): (&[u8], &[u8]) = match who {
        Who::Peer(_) if settings.password.is_empty() => (b"", &host.password),
        Who::Peer(_) => (&settings.user, &settings.password),
        _ if options.password.is_empty() => (&host.server_login.0, &host.server_login.1),
        _ => (&options.user, &options.password),
    };
    match (user, password) {
        (_, b"") => {}
        (b"", _) => send(Ask::Unheeded, &[b"AUTH", password]),
        _ => send(Ask::Unheeded, &[b"AUTH", user, password]),
    }
    let name = format!("sentinel-{}-{}", &my_id[..8], if is_for_commands { "cmd" } else { "pubsub" });
    send(Ask::Unheeded, &[b"CLIENT", b"SETNAME", name.as_bytes()]);
    if settings.is_private() && who.is_server() {
        let (deployment, addressee) = (host.deployment_id.as_bytes(), instance.address.host.as_bytes());
        send(Ask::Identity, &[b"REPLCONF", b"deployment", deployment, b"addressee", addressee]);
    } else if settings.is_private() {
        send(Ask::Identity, &[b"SENTINEL", b"MYID"]);
    }
    if !is_for_commands {
        send(Ask::Subscription, &[b"SUBSCRIBE", hello_channel(&host.deployment_id).as_bytes()]);
    } else if !settings.is_private() {
        begin(group, who);
    }
}

/// The link for commands is ready, and everything is due on it.
fn begin(group: &mut Group, who: Who) {
    let instance = &mut group[who];
    instance.commands.stage = Stage::Up;
    (instance.pulse.next_ping_at, instance.server.info_asked_at, instance.next_hello_at) = (0, None, 0);
    (instance.peer.next_question_at, instance.pulse.is_refusing) = (0, false);
}

pub(crate) fn hear_identity(group: &mut Group, who: Who, id: LinkId, reply: &Reply, out: &mut Outbox) {
    let expected = if who.is_server() { "OK" } else { &group[who].id };
    match reply {
        Reply::Text(text) if text == expected.as_bytes() => {
            if group[who].commands.id == Some(id) {
                begin(group, who);
            }
        }
        // A refused password or a busy script does not show that the member has gone.
        Reply::Error(text) if !text.starts_with("STRANGER") => hang_up(group, who, id, Hangup::Lost, out),
        _ => hang_up(group, who, id, Hangup::Refused, out),
    }
}

pub(crate) fn hang_up(group: &mut Group, who: Who, id: LinkId, hangup: Hangup, out: &mut Outbox) {
    let instance = &mut group[who];
    if instance.commands.id == Some(id) {
        instance.commands.close(out);
        instance.pulse.is_refusing |= hangup == Hangup::Refused;
    } else {
        instance.hellos.close(out);
    }
}
