//! Says how the cluster stands. Nothing here may hold a figure that changes by itself, such as an
//! offset, or status would be written on every pass.

use std::collections::BTreeMap;

use keyfleet_crds::ShardStatus;

use super::Role;
use super::survey::{Node, ShardSurvey, Survey};
use crate::model::{Member, Place, Slots, State};

/// Why a cluster is not ready, most pressing first. The names appear in status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    InvalidSpec,
    SecretUnusable,
    NameTaken,
    Refused,
    PodFailing,
    UnexpectedData,
    Forming,
    NoPrimary,
    Rolling,
    Scaling,
    WaitingForPod,
    Syncing,
    Settling,
}

impl Reason {
    /// Whether a person must act.
    pub fn stalls(self) -> bool {
        self < Self::Forming
    }

    pub fn because(self, message: impl ToString) -> Finding {
        Finding { reason: self, message: message.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub reason: Reason,
    pub message: String,
}

pub(super) fn unserved(survey: &Survey) -> Slots {
    let serving = survey.nodes().filter(|node| node.leads() && node.view.cluster_ok);
    Slots::all().without(&Slots::union(serving.map(Node::slots)))
}

pub(super) fn shard_status(shard: &ShardSurvey) -> ShardStatus {
    let in_sync = |node: &Node| shard.primary.is_some_and(|primary| node.in_sync_with(primary));
    ShardStatus {
        primary: shard.primary.map(|node| node.member.name.clone()),
        replicas: shard.staying().filter(in_sync).map(|node| node.member.name.clone()).collect(),
        slots: shard.primary.map_or(&shard.observed.recorded_slots, Node::slots).to_string(),
    }
}

pub(super) fn roles(survey: &Survey) -> BTreeMap<Place, Option<Role>> {
    let mut roles = BTreeMap::new();
    for shard in &survey.shards {
        for member in &shard.observed.members {
            let role = match (member.view(), shard.primary) {
                (_, Some(primary)) if primary.member.place == member.place => Some(Role::Primary),
                (Some(view), _) => view.myself.follows.as_ref().map(|_| Role::Replica),
                (None, _) => continue,
            };
            roles.insert(member.place, role);
        }
    }
    roles
}

pub(super) fn findings(survey: &Survey, replicas: u32) -> Vec<Finding> {
    let mut findings: Vec<_> = survey.members().filter_map(member_finding).collect();
    let is_new = survey.shards.iter().all(|shard| !shard.was_formed() && shard.primary.is_none());
    if is_new {
        let (up, wanted) = (survey.nodes().count(), survey.shards.len() as u32 * (replicas + 1));
        findings.push(Reason::Forming.because(format!("{up} of {wanted} nodes have started")));
        return findings;
    }
    for shard in &survey.shards {
        findings.extend(shard_findings(survey, shard, replicas));
    }
    let outdated = survey.members().filter(|member| member.outdated).count();
    if outdated > 0 {
        let all = survey.members().count();
        findings.push(Reason::Rolling.because(format!("{} of {all} nodes are up to date", all - outdated)));
    }
    if findings.is_empty() {
        findings.extend(disagreement(survey));
    }
    findings
}

fn member_finding(member: &Member) -> Option<Finding> {
    let waiting = |what: &str| Some(Reason::WaitingForPod.because(format!("{} {what}", member.name)));
    match (&member.state, &member.trouble) {
        _ if member.leaving => waiting("is stopping"),
        (_, Some(trouble)) if trouble.lasting => {
            Some(Reason::PodFailing.because(format!("{} cannot run: {}", member.name, trouble.message)))
        }
        (_, Some(trouble)) => waiting(&format!("cannot run: {}", trouble.message)),
        (State::Stopped, _) => waiting("has not started"),
        (State::Silent(why), _) => waiting(&format!("does not answer: {why}")),
        (State::Loading, _) => waiting("is loading its data"),
        (State::Answering(_), _) if !member.ready => waiting("is not ready"),
        (State::Answering(_), _) => None,
    }
}

fn shard_findings(survey: &Survey, shard: &ShardSurvey, replicas: u32) -> Vec<Finding> {
    let number = shard.number;
    let Some(primary) = shard.primary else {
        let emptied = shard.all_answer() && shard.home.without(&survey.claimed).is_empty();
        return vec![match emptied {
            true => Reason::UnexpectedData
                .because(format!("other shards own all the slots of shard {number}; move some back to it")),
            false => Reason::NoPrimary.because(format!("shard {number} has no primary")),
        }];
    };
    let mut findings = Vec::new();
    if shard.observed.size != replicas + 1 || shard.observed.members.len() as u32 != replicas + 1 {
        findings.push(Reason::Scaling.because(format!("shard {number} is going to {replicas} replicas")));
    }
    let leader = &primary.member.name;
    for node in shard.staying().filter(|node| node.id() != primary.id() && !node.in_sync_with(primary)) {
        let name = &node.member.name;
        findings.push(if node.leads() && !node.slots().overlaps(primary.slots()) {
            let slots = node.slots();
            Reason::UnexpectedData.because(format!("{name} owns slots {slots}; move them to {leader}"))
        } else if node.follows().is_none() && !node.leads() && node.view.keys > 0 {
            Reason::UnexpectedData
                .because(format!("{name} has keys but no slots; copy what you need, then run FLUSHALL on it"))
        } else {
            Reason::Syncing.because(format!("{name} is not yet in sync with {leader}"))
        });
    }
    findings
}

/// What is left to settle when every member is well.
fn disagreement(survey: &Survey) -> Option<Finding> {
    if let Some(id) = survey.ghosts.keys().next() {
        let slots = survey.orphaned_slots(id);
        return Some(match slots.is_empty() {
            true => Reason::Settling.because(format!("node {id} is not a member, and is forgotten once it fails")),
            false => Reason::UnexpectedData.because(format!(
                "slots {slots} belong to node {id}, which is not a member; move them, or apply the resource with \
                 as many shards as its volumes were made for"
            )),
        });
    }
    let is_settled = |node: Node| {
        node.view.cluster_ok
            && node.view.has_current_password
            && node.view.peers.iter().all(|peer| !peer.handshake)
            && survey.nodes().all(|other| node.agrees_about(other))
    };
    let settled = survey.nodes().all(is_settled) && unserved(survey).is_empty();
    (!settled).then(|| Reason::Settling.because("the nodes do not yet agree on members, roles and slots"))
}
