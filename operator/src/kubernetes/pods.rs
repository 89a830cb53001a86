//! Reads members out of pods, and does the two things that the operator does to a pod.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use keyfleet_crds::size_in_bytes;
use keyfleet_planner::model::{Group, Member, Observation, Place, State, Trouble};
use keyfleet_planner::{Plan, Role};
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::children::Children;
use super::objects::{NODE_CONTAINER, Owner, labels};
use crate::last_words;
use crate::nodes::{Endpoint, Identity};
use crate::pass::Resource;

/// Time for a registry to recover or an autoscaler to act, before trouble counts as lasting.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);
/// A StatefulSet that someone has scaled beyond this is read as if it had this size.
const MAX_GROUP_SIZE: u64 = 1000;
/// Kubernetes copies it from a pod's node, by default from version 1.35 on.
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// Kubernetes's half of an observation.
pub(super) fn find(
    children: &Children,
    owner: &Owner,
    resource: &Resource,
    revision: &str,
) -> (Observation, BTreeMap<Place, Endpoint>) {
    let topology = resource.topology;
    let is_read = |set: &DynamicObject| set.data["status"]["observedGeneration"].as_i64() == set.metadata.generation;
    let can_roll = children.have_revision(revision) && children.sets.values().all(is_read);
    let mut observation = Observation { can_roll, ..Observation::default() };
    topology.shape().into_keys().for_each(|group| _ = observation.team_mut(group));

    let mut places: BTreeSet<_> = children.pods.keys().chain(children.claims.keys()).copied().collect();
    for (&group, set) in &children.sets {
        let size = set.data["spec"]["replicas"].as_u64().unwrap_or(0).min(MAX_GROUP_SIZE) as u32;
        observation.team_mut(group).size = size;
        places.extend((0..size).map(|index| group.at(index)));
    }
    let mut endpoints = BTreeMap::new();
    for place in places {
        let (team, claim) = (observation.team_mut(place.group), children.claims.get(&place));
        let absent = Member {
            known_as: owner.known_as(place, topology),
            has_volume: claim.is_some(),
            may_hold_data: claim.is_some_and(|claim| claim.data["status"]["phase"] != "Pending"),
            ..Member::absent(&owner.name, place)
        };
        let Some(pod) = children.pods.get(&place) else {
            team.members.push(absent);
            continue;
        };
        let set_uid = children.sets.get(&place.group).and_then(|set| set.metadata.uid.as_ref());
        if pod.owner_references().iter().any(|each| each.controller == Some(true) && Some(&each.uid) != set_uid) {
            let state = State::Silent("its StatefulSet is gone".to_owned());
            team.members.push(Member { state, leaving: true, may_hold_data: true, ..absent });
            continue;
        }
        let (member, mode) = (member(absent, pod, team.size, revision, Timestamp::now()), topology.mode(place.group));
        // The address of a pod that has stopped for good leads nowhere, and asking would delay the pass.
        let has_left = member.leaving && matches!(member.state, State::Stopped);
        if let Some(address) = address(pod, mode.client_port()).filter(|_| !has_left) {
            let identity = Identity::Hostname(owner.hostname(&member.name));
            let directives = resource.directives(memory_limit(pod), member.outdated);
            endpoints.insert(place, Endpoint { address, identity, mode, directives });
        }
        team.members.push(member);
    }
    (observation, endpoints)
}

fn memory_limit(pod: &Pod) -> Option<u64> {
    let node = pod.spec.as_ref()?.containers.iter().find(|container| container.name == NODE_CONTAINER)?;
    size_in_bytes(&node.resources.as_ref()?.limits.as_ref()?.get("memory")?.0).filter(|bytes| *bytes > 0)
}

fn member(absent: Member, pod: &Pod, size: u32, revision: &str, now: Timestamp) -> Member {
    let node = containers(pod).find(|container| container.name == NODE_CONTAINER);
    let is_running = node.and_then(|node| node.state.as_ref()).is_some_and(|state| state.running.is_some());
    let ready = condition(pod, "Ready");
    let unready_since =
        ready.and_then(|it| it.last_transition_time.as_ref()).or(pod.metadata.creation_timestamp.as_ref());
    let lasting = unready_since.is_some_and(|since| now.duration_since(since.0) > PATIENCE);
    let ready = ready.is_some_and(|it| it.status == "True");
    let has_run = node.is_some_and(|node| node.container_id.is_some() || node.restart_count > 0);
    Member {
        may_hold_data: absent.may_hold_data || has_run,
        zone: pod.labels().get(ZONE_LABEL).cloned(),
        host: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
        state: if is_running { State::Silent("it has no address".to_owned()) } else { State::Stopped },
        ready,
        leaving: pod.metadata.deletion_timestamp.is_some() || absent.place.index >= size,
        outdated: pod.annotations().get(labels::REVISION).map(String::as_str) != Some(revision),
        trouble: trouble(pod).filter(|_| !ready).map(|message| Trouble { message, lasting }),
        ..absent
    }
}

pub(super) fn trouble(pod: &Pod) -> Option<String> {
    if let Some(unscheduled) = condition(pod, "PodScheduled").filter(|it| it.status == "False") {
        return unscheduled.message.clone();
    }
    containers(pod).filter(|container| !container.ready).find_map(|container| {
        let (name, state) = (&container.name, container.state.as_ref()?);
        let waiting = state.waiting.as_ref().and_then(|it| it.reason.as_deref());
        let last_exit =
            state.terminated.as_ref().or(container.last_state.as_ref().and_then(|it| it.terminated.as_ref()));
        match waiting {
            Some("ContainerCreating" | "PodInitializing") => None,
            Some("ErrImagePull" | "ImagePullBackOff") => Some(format!("image {} cannot be pulled", container.image)),
            Some(reason) if reason != "CrashLoopBackOff" => Some(format!("container {name}: {reason}")),
            _ if state.running.is_some() => None,
            _ => last_exit.map(|exit| {
                let reason = exit.reason.as_deref().unwrap_or("Error");
                // Only the node's own log is known to hold no secret, and one that was killed had no say.
                let log = exit.message.as_deref().filter(|_| name == NODE_CONTAINER && exit.exit_code == 1);
                let cause = log.and_then(last_words::of).unwrap_or_else(|| "see its log".to_owned());
                format!("container {name} exits with code {} ({reason}): {cause}", exit.exit_code)
            }),
        }
    })
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    let lists = pod.status.iter().flat_map(|status| [&status.init_container_statuses, &status.container_statuses]);
    lists.flatten().flatten()
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|each| each.type_ == kind)
}

fn address(pod: &Pod, port: u16) -> Option<SocketAddr> {
    let status = pod.status.as_ref().filter(|it| !matches!(it.phase.as_deref(), Some("Failed" | "Succeeded")))?;
    Some(SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, port))
}

/// Deletes this very pod, and not a newer one of the same name.
pub(super) async fn delete(api: &Api<Pod>, pod: &Pod) -> kube::Result<()> {
    let same_pod = Preconditions { uid: pod.uid(), resource_version: None };
    api.delete(&pod.name_any(), &DeleteParams::default().preconditions(same_pod)).await.map(drop)
}

/// A pod that does not answer keeps its label, unless that says primary while another pod leads.
pub(super) async fn label_role(api: &Api<Pod>, pod: &Pod, place: Place, plan: &Plan) -> kube::Result<()> {
    let current = pod.labels().get(labels::ROLE).map(String::as_str);
    let has_primary = matches!(place.group, Group::Shard(number) if plan.shards.get(number as usize).is_some_and(|it| it.primary.is_some()));
    let wanted = match plan.roles.get(&place) {
        Some(role) => role.map(labels::role),
        None => current.filter(|role| !has_primary || *role != labels::role(Role::Primary)),
    };
    if current == wanted {
        return Ok(());
    }
    let patch = json!({"metadata": {"labels": {labels::ROLE: wanted}, "uid": pod.uid()}});
    match api.patch(&pod.name_any(), &PatchParams::default(), &Patch::Merge(&patch)).await {
        // The pod is gone, or a new one has its name.
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409 | 422) => Ok(()),
        outcome => outcome.map(drop),
    }
}
