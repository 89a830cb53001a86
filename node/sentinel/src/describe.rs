//! What SENTINEL MASTER, REPLICAS and SENTINELS, and INFO, show of a member, in Redis's order.

use crate::group::{Group, Who};
use crate::instance::Repointing;
use crate::settings::Settings;
use crate::{Millis, text};

pub type Fields = Vec<(&'static str, String)>;

fn flags(group: &Group, who: Who) -> String {
    let (instance, is_primary) = (&group[who], who == Who::Primary);
    let (failover, repointing) = (group.failover.as_ref().filter(|_| is_primary), instance.server.repointing);
    let flags = [
        ("s_down", instance.is_down()),
        ("o_down", is_primary && group.odown_since.is_some()),
        (who.kind(), true),
        ("disconnected", !instance.commands.is_up() || who.is_server() && !instance.hellos.is_up()),
        ("master_down", instance.peer.says_down_at.is_some()),
        ("failover_in_progress", failover.is_some()),
        ("promoted", group.chosen() == Some(who)),
        ("reconf_sent", matches!(repointing, Some(Repointing::Sent(_)))),
        ("reconf_inprog", repointing == Some(Repointing::Syncing)),
        ("reconf_done", repointing == Some(Repointing::Done)),
        ("force_failover", failover.is_some_and(|failover| failover.is_forced)),
        ("script_kill_sent", instance.pulse.was_told_to_kill_script),
        ("master_reboot", instance.server.rebooted_at.is_some() && group.options.reboot_down_after_ms > 0),
    ];
    flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<Vec<_>>().join(",")
}

pub(crate) fn fields(now: Millis, group: &Group, who: Who, settings: &Settings) -> Fields {
    let (instance, options, is_primary) = (&group[who], &group.options, who == Who::Primary);
    let (pulse, report) = (&instance.pulse, instance.report());
    let age = |at: Millis| (now - at).to_string();
    let mut fields = vec![
        ("name", group.name_of(who, settings)),
        ("ip", settings.shown(&instance.address)),
        ("port", instance.address.port.to_string()),
        ("runid", instance.id.clone()),
        ("flags", flags(group, who)),
        ("link-pending-commands", instance.commands.pending.len().to_string()),
        ("link-refcount", "1".into()),
    ];
    let failover = group.failover.as_ref().filter(|_| is_primary);
    fields.extend(failover.map(|failover| ("failover-state", failover.state_name().into())));
    fields.extend([
        ("last-ping-sent", age(pulse.awaited_since.unwrap_or(now))),
        ("last-ok-ping-reply", age(pulse.good_at)),
        ("last-ping-reply", age(pulse.answered_at)),
    ]);
    fields.extend(instance.down_since.map(|since| ("s-down-time", age(since))));
    fields.extend(group.odown_since.filter(|_| is_primary).map(|since| ("o-down-time", age(since))));
    fields.push(("down-after-milliseconds", options.down_after_ms.to_string()));
    if who.is_server() {
        let leads = report.map_or(is_primary, |report| report.is_primary);
        fields.extend([
            ("info-refresh", age(report.map_or(now, |report| report.received_at))),
            ("role-reported", if leads { "master" } else { "slave" }.into()),
            ("role-reported-time", age(instance.server.role_since)),
        ]);
    }
    match who {
        Who::Primary => {
            fields.extend([
                ("config-epoch", group.config_epoch.to_string()),
                ("num-slaves", group.replicas.len().to_string()),
                ("num-other-sentinels", group.peers.len().to_string()),
                ("quorum", options.quorum.to_string()),
                ("failover-timeout", options.failover_timeout_ms.to_string()),
                ("parallel-syncs", options.parallel_syncs.to_string()),
            ]);
            let scripts = [
                ("notification-script", &options.notification_script),
                ("client-reconfig-script", &options.reconfig_script),
            ];
            fields.extend(scripts.iter().filter(|script| !script.1.is_empty()).map(|(name, path)| (*name, text(path))));
        }
        Who::Replica(_) => {
            let upstream = report.and_then(|report| report.upstream.as_ref());
            let link_down_ms = report.map_or(Some(0), |report| report.link_down_ms);
            fields.extend([
                ("master-link-down-time", link_down_ms.map_or("-1000".into(), |ms| ms.to_string())),
                (
                    "master-link-status",
                    if report.is_some_and(|report| report.is_link_up) { "ok" } else { "err" }.into(),
                ),
                ("master-host", upstream.map_or("?".into(), |upstream| upstream.host.clone())),
                ("master-port", upstream.map_or(0, |upstream| upstream.port).to_string()),
                ("slave-priority", report.map_or(100, |report| report.priority).to_string()),
                ("slave-repl-offset", report.map_or(0, |report| report.offset).to_string()),
                ("replica-announced", u8::from(report.is_none_or(|report| report.is_announced)).to_string()),
            ]);
        }
        Who::Peer(_) => {
            let vote = instance.peer.vote.clone().unwrap_or_default();
            fields.extend([
                ("last-hello-message", age(instance.peer.hello_at.unwrap_or(instance.server.role_since))),
                ("voted-leader", vote.leader.unwrap_or("?".into())),
                ("voted-leader-epoch", vote.epoch.to_string()),
            ]);
        }
    }
    fields
}

/// A group's line of INFO.
pub(crate) fn summary(group: &Group, settings: &Settings) -> String {
    let address = &group.primary.address;
    let status = match (group.odown_since, group.primary.down_since) {
        (Some(_), _) => "odown",
        (_, Some(_)) => "sdown",
        _ => "ok",
    };
    format!(
        "name={},status={status},address={}:{},slaves={},sentinels={}",
        group.name,
        settings.shown(address),
        address.port,
        group.replicas.len(),
        group.peers.len() + 1
    )
}
