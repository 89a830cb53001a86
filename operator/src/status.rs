//! Turns a plan into status, and status into the time until the next pass.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{Condition, ShardStatus, Status};
use keyfleet_planner::model::{Observation, Slots};
use keyfleet_planner::{Plan, ShardReport};

use crate::node_config::NodeConfig;

const MAX_FINDINGS_SHOWN: usize = 3;
/// Also the most that an event's note may hold.
const MAX_MESSAGE_BYTES: usize = 1000;

const BRISK: Duration = Duration::from_millis(150);
/// For how long after trouble starts the passes stay brisk even if they find nothing to do.
const BRISK_FOR: Duration = Duration::from_secs(30);
const WAITING: Duration = Duration::from_secs(1);
const RESTING: Duration = Duration::from_secs(5);

/// The status after `plan`. It equals `old` unless something changed.
pub fn report(old: &Status, plan: &Plan, generation: i64, paused: bool, now: Timestamp) -> Status {
    let mut findings: Vec<_> = plan.findings.iter().collect();
    findings.sort_by_key(|finding| finding.reason);
    let ready = findings.is_empty();
    let stalled = findings.first().is_some_and(|finding| finding.reason.stalls());
    let reason = match findings.first() {
        None => "Healthy".to_owned(),
        Some(_) if paused && !stalled => "Paused".to_owned(),
        Some(finding) => format!("{:?}", finding.reason),
    };
    let shown: Vec<_> = findings.iter().take(MAX_FINDINGS_SHOWN).map(|it| it.message.as_str()).collect();
    let mut message =
        if ready { "every slot is served and every replica is in sync".to_owned() } else { shown.join("; ") };
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));

    let condition = |kind, holds, reason: &str, message: &str| {
        condition(&old.conditions, kind, holds, reason, message, generation, now)
    };
    let when = |kind, holds| condition(kind, holds, &reason, if holds { &message } else { "" });
    Status {
        observed_generation: generation,
        conditions: vec![
            condition("Ready", ready, &reason, &message),
            condition("Available", plan.available, if plan.available { "SlotsServed" } else { "SlotsNotServed" }, ""),
            when("Reconciling", !ready && !stalled && !paused),
            when("Stalled", stalled),
        ],
        shards: plan.shards.iter().map(shard).collect(),
        scale: plan.scale,
        slots_to_move: plan.slots_to_move.unwrap_or(old.slots_to_move),
        nodes: plan.nodes,
        updated_nodes: plan.updated_nodes,
        ..old.clone()
    }
}

/// It keeps its time from among the `old` ones while its truth stays.
pub fn condition(
    old: &[Condition],
    kind: &str,
    holds: bool,
    reason: &str,
    message: &str,
    generation: i64,
    now: Timestamp,
) -> Condition {
    let status = if holds { "True" } else { "False" };
    let same = old.iter().find(|old| old.kind == kind && old.status == status);
    Condition {
        kind: kind.to_owned(),
        status: status.to_owned(),
        reason: reason.to_owned(),
        message: message.to_owned(),
        observed_generation: generation,
        last_transition_time: same.map_or_else(|| format!("{now:.0}"), |old| old.last_transition_time.clone()),
    }
}

fn shard(report: &ShardReport) -> ShardStatus {
    ShardStatus { primary: report.primary.clone(), replicas: report.replicas.clone(), slots: report.slots.to_string() }
}

/// Keeps the name of a directive that has left `config` until every node is known to have lost its value.
pub fn note_directives(status: &mut Status, config: &NodeConfig) {
    if status.is("Ready") {
        status.directives.clear();
    }
    status.directives.extend(config.chosen().iter().map(|name| name.to_string()));
    status.directives.sort();
    status.directives.dedup();
}

/// Tells the planner which slots each shard had when it was last seen.
pub fn recall_slots(status: &Status, observation: &mut Observation) {
    for (team, shard) in observation.shards.iter_mut().zip(&status.shards) {
        team.recorded_slots = Slots::parse(shard.slots.split(',')).unwrap_or_default();
    }
}

/// Nodes send no notice when they sync or fail over, so they are asked: often while that is expected.
pub fn next_pass(status: &Status, acted: bool, now: Timestamp) -> Duration {
    let since = status.condition("Reconciling").and_then(|it| it.last_transition_time.parse().ok());
    let is_recent = since.is_some_and(|since| now.duration_since(since).unsigned_abs() < BRISK_FOR);
    match status.is("Reconciling") {
        _ if acted => BRISK,
        true if is_recent => BRISK,
        true => WAITING,
        false if status.backup.as_ref().is_some_and(|summary| summary.running.is_some()) => WAITING,
        false => RESTING,
    }
}

#[cfg(test)]
mod tests {
    use keyfleet_planner::Reason;

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn after(reasons: &[Reason], paused: bool) -> Status {
        let findings = reasons.iter().map(|reason| reason.because("é".repeat(600))).collect();
        report(&Status::default(), &Plan { findings, ..Plan::default() }, 1, paused, at(0))
    }

    fn true_ones(status: &Status) -> Vec<(&str, &str)> {
        let holding = status.conditions.iter().filter(|it| it.status == "True");
        holding.map(|it| (it.kind.as_str(), it.reason.as_str())).collect()
    }

    #[test]
    fn at_most_one_of_ready_reconciling_and_stalled_is_true() {
        assert_eq!(true_ones(&after(&[], false)), [("Ready", "Healthy")]);
        assert_eq!(true_ones(&after(&[Reason::Syncing, Reason::Rolling], false)), [("Reconciling", "Rolling")]);
        assert_eq!(true_ones(&after(&[Reason::Rolling, Reason::InvalidSpec], false)), [("Stalled", "InvalidSpec")]);
        assert_eq!(true_ones(&after(&[Reason::Rolling], true)), []);
    }

    #[test]
    fn the_passing_of_time_alone_changes_nothing() {
        let first = after(&[], false);
        assert_eq!(report(&first, &Plan::default(), 1, false, at(500)), first);
    }

    #[test]
    fn passes_slow_down_when_waiting_leads_nowhere() {
        let waiting = after(&[Reason::WaitingForPod], false);
        assert_eq!(next_pass(&waiting, false, at(5)), BRISK);
        assert_eq!(next_pass(&waiting, false, at(60)), WAITING);
        assert_eq!(next_pass(&waiting, true, at(60)), BRISK);
    }
}
