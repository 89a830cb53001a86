//! Says how the cluster stands.

use std::collections::{BTreeMap, BTreeSet};

use super::retirement;
use super::survey::{Node, ShardSurvey, Survey};
use crate::model::{Place, Slots};
use crate::{Finding, Reason, Role, ShardReport, members};

/// A node deletes the copies that a move left behind well within this.
const CLEANING_SECONDS: u64 = 30;

pub(super) fn unserved(survey: &Survey) -> Slots {
    let serving: Vec<_> = survey.nodes().filter(|node| node.follows().is_none() && node.cluster.is_ok).collect();
    let ids: BTreeSet<_> = serving.iter().map(|node| node.id()).collect();
    // A move's target can answer just before the switch, and its source just after.
    let entries = serving.iter().flat_map(|node| node.cluster.peers.iter().chain([&node.cluster.myself]));
    Slots::all().without(&Slots::union(entries.filter(|peer| ids.contains(peer.id.as_str())).map(|peer| &peer.slots)))
}

pub(super) fn report(survey: &Survey, shard: &ShardSurvey) -> ShardReport {
    let in_sync = |node: &Node| shard.head.is_some_and(|head| node.in_sync_with(head));
    ShardReport {
        primary: shard.head.map(|node| node.member.name.clone()),
        replicas: shard.staying().filter(in_sync).map(|node| node.member.name.clone()).collect(),
        slots: match shard.primary {
            Some(primary) => primary.slots().clone(),
            None => shard.team.recorded_slots.without(&survey.claimed),
        },
    }
}

pub(super) fn roles(survey: &Survey) -> BTreeMap<Place, Option<Role>> {
    let mut roles = BTreeMap::new();
    for shard in &survey.shards {
        for node in &shard.nodes {
            let role = match shard.primary {
                _ if shard.is_retiring(node.member) => None,
                Some(primary) if primary.id() == node.id() => Some(Role::Primary),
                _ => node.follows().map(|_| Role::Replica),
            };
            roles.insert(node.member.place, role);
        }
    }
    roles
}

pub(super) fn findings(survey: &Survey) -> Vec<Finding> {
    let needed = survey.shards.iter().flat_map(|shard| shard.team.members.iter().filter(|it| !shard.is_retiring(it)));
    let mut findings = members::findings(&needed.collect::<Vec<_>>());
    if survey.shards.iter().any(ShardSurvey::holds_data) {
        findings.extend(survey.shards.iter().flat_map(|shard| shard_findings(survey, shard)));
    } else {
        let (up, wanted) = (survey.staying().count(), survey.goal.shards * (survey.goal.replicas + 1));
        findings.push(Reason::Forming.because(format!("{up} of {wanted} nodes have started")));
    }
    findings
}

fn shard_findings(survey: &Survey, shard: &ShardSurvey) -> Vec<Finding> {
    let (number, replicas, members) = (shard.number, survey.goal.replicas, shard.team.members.len() as u32);
    let mut findings = Vec::new();
    if shard.is_surplus && members > 0 {
        findings.push(Reason::Scaling.because(format!("shard {number} is being removed")));
    } else if !shard.is_surplus && (shard.team.size != replicas + 1 || members != replicas + 1) {
        findings.push(Reason::Scaling.because(format!("shard {number} is going to {replicas} replicas")));
    }
    findings.extend(retirement::stranded(shard).filter_map(|node| stray_keys(survey, node)));
    let Some(head) = shard.head else {
        findings
            .extend(shard.holds_data().then(|| Reason::NoPrimary.because(format!("shard {number} has no primary"))));
        return findings;
    };
    let leader = &head.member.name;
    for node in shard.staying().filter(|node| node.id() != head.id() && !node.in_sync_with(head)) {
        let (name, slots) = (&node.member.name, node.slots());
        // One that has just restarted may claim slots which have since moved on.
        findings.push(if node.leads() && survey.is_agreed {
            Reason::UnexpectedData.because(format!("{name} owns slots {slots}; move them to {leader}"))
        } else {
            let syncing = || Reason::Syncing.because(format!("{name} is not yet in sync with {leader}"));
            stray_keys(survey, node).unwrap_or_else(syncing)
        });
    }
    findings
}

fn stray_keys(survey: &Survey, node: Node) -> Option<Finding> {
    let has_had_time = !survey.is_moving && node.cluster.moves.quiet_seconds >= CLEANING_SECONDS;
    (node.follows().is_none() && !node.leads() && node.view.keys > 0 && has_had_time).then(|| {
        let name = &node.member.name;
        Reason::UnexpectedData
            .because(format!("{name} has keys but no slots; copy what you need, then run FLUSHALL on it"))
    })
}

/// What is left to settle when every member is well.
pub(super) fn disagreement(survey: &Survey) -> Option<Finding> {
    if let Some((id, entries)) = survey.ghosts.iter().next() {
        let slots = survey.orphaned_slots(id);
        return Some(match slots.is_empty() || entries.iter().any(|(_, ghost)| ghost.failing) {
            true => Reason::Settling.because(format!("node {id} is not a member, and is forgotten once it fails")),
            false => Reason::UnexpectedData
                .because(format!("slots {slots} belong to node {id}, which is not a member; move them to one")),
        });
    }
    let is_settled = |node: Node| {
        node.cluster.is_ok
            && node.view.has_current_password
            && node.cluster.peers.iter().all(|peer| !peer.handshake)
            && survey.nodes().all(|other| node.agrees_about(other))
    };
    let settled = survey.is_agreed && survey.nodes().all(is_settled);
    (!settled).then(|| Reason::Settling.because("the nodes do not yet agree on members, roles and slots"))
}
