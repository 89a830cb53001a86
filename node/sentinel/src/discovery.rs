//! Learning of replicas from the primary's INFO, and of sentinels and newer configurations from hellos.

use crate::Millis;
use crate::group::{Group, MAX_MEMBERS, Who};
use crate::hello::Hello;
use crate::instance::Instance;
use crate::output::{Outbox, Severity};
use crate::settings::Settings;

/// Called when `who` has given a new report. It may remove members.
pub(crate) fn find_replicas(now: Millis, group: &mut Group, who: Who, settings: &Settings, out: &mut Outbox) {
    let lists_replicas =
        |report: &&crate::report::Report| who == Who::Primary && (report.is_primary || report.awaits_role);
    let listed = group[who].report().filter(lists_replicas).map(|report| report.replicas.clone()).unwrap_or_default();
    for address in listed.into_iter().filter(|address| settings.accepts(address)) {
        if let Some(known) = group.server_at(&address) {
            group[known].relocate(address.ip, out);
        } else if let Some(new) = group.add_replica(now, address) {
            group.announce((Severity::Notice, "+slave"), new, "", settings, out);
            out.mark_changed();
        }
    }
    // One server under two names would be told to follow itself.
    let id = &group[who].id;
    let twins: Vec<Who> = group.servers().filter(|&other| !id.is_empty() && group[other].id == *id).collect();
    match twins[..] {
        _ if group.failover.is_some() => {}
        [Who::Primary, twin, ..] if group.primary.report().is_some_and(|report| report.is_primary) => {
            group.remove(twin, out)
        }
        [older @ Who::Replica(_), _, ..] => group.remove(older, out),
        _ => {}
    }
}

pub(crate) fn hear_hello(now: Millis, group: &mut Group, hello: &Hello, settings: &Settings, out: &mut Outbox) {
    // An earlier sentinel at this address may be heard late. Counting it would put a majority out of reach.
    let own_ip = group.primary.commands.local_ip;
    if own_ip.is_some_and(|ip| settings.own_address(ip).is_same(&hello.sender)) {
        return;
    }
    let Some(sender) = meet(now, group, hello, settings, out) else { return };
    group[sender].peer.hello_at = Some(now);
    group[sender].relocate(hello.sender.ip, out);
    let head = &group[group.head()].address;
    let is_moved = !head.is_same(&hello.primary);
    // Two forced failovers can take the same epoch. Every sentinel then settles on the same one.
    let wins_tie = is_moved
        && hello.config_epoch == group.config_epoch
        && hello.config_epoch > 0
        && hello.primary.is_named() == (settings.announce_hostnames && head.is_named())
        && (&hello.primary.host, hello.primary.port) > (&settings.shown(head), head.port);
    if hello.config_epoch > group.config_epoch || wins_tie {
        group.config_epoch = hello.config_epoch;
        if !group.primary.address.is_same(&hello.primary) {
            group.announce((Severity::Warning, "+config-update-from"), sender, "", settings, out);
            group.reconfigure_clients("observer", &hello.primary, settings, out);
        }
        group.switch_to(now, &hello.primary, settings, out);
        if !group.primary.pulse.is_refusing {
            // Another sentinel has only just spoken to it.
            group.primary_doubted_at = Some(now);
        }
    }
    if let Some(primary) = group.server_at(&hello.primary).filter(|&who| group[who].address.ip.is_none()) {
        group[primary].relocate(hello.primary.ip, out);
    }
}

/// Finds the sender, or adds it in place of any sentinel that had its id or its address.
fn meet(now: Millis, group: &mut Group, hello: &Hello, settings: &Settings, out: &mut Outbox) -> Option<Who> {
    let find = |group: &Group, wanted: &dyn Fn(&Instance) -> bool| group.peers.iter().position(wanted).map(Who::Peer);
    let namesake = find(group, &|peer| peer.id == hello.id);
    if let Some(known) = namesake {
        if group[known].address.is_same(&hello.sender) {
            return Some(known);
        }
        let detail = format!("ip {} port {} for {}", hello.sender.host, hello.sender.port, hello.id);
        group.announce((Severity::Notice, "+sentinel-address-switch"), Who::Primary, &detail, settings, out);
        group.remove(known, out);
    }
    if let Some(former) = find(group, &|peer| peer.address.is_same(&hello.sender)) {
        group.announce((Severity::Notice, "+sentinel-invalid-addr"), former, "", settings, out);
        group.remove(former, out);
    }
    if group.peers.len() >= MAX_MEMBERS {
        return None;
    }
    group.peers.push(Instance::new(now, hello.sender.clone(), &hello.id));
    let new = Who::Peer(group.peers.len() - 1);
    let name = if namesake.is_some() { "+sentinel-address-update" } else { "+sentinel" };
    group.announce((Severity::Notice, name), new, "", settings, out);
    out.mark_changed();
    Some(new)
}
