//! Reads members out of pods, and does the two things that the operator does to a pod.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use keyfleet_crds::{MAX_REPLICAS, RedisClusterStatus};
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::apply::check_ownership;
use super::cache::Cache;
use super::objects::{CLIENT_PORT, Kind, NODE_CONTAINER, Owner, labels};
use crate::model::{Endpoint, Identity, Member, Observation, Place, Shard, State, Trouble};
use crate::plan::{Plan, Role};
use crate::status::recorded_slots;

/// Time for a registry to recover or an autoscaler to act, before trouble counts as lasting.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);

/// Kubernetes's half of an observation.
#[derive(Default)]
pub(super) struct Found {
    pub observation: Observation,
    pub endpoints: BTreeMap<Place, Endpoint>,
    pub pods: BTreeMap<Place, Arc<Pod>>,
}

pub(super) fn find(cache: &Cache, owner: &Owner, shards: u32, revision: &str, status: &RedisClusterStatus) -> Found {
    let mut found = Found::default();
    found.observation.can_roll = true;
    for shard in 0..shards {
        let set = cache.get(Kind::StatefulSet, &owner.namespace, &owner.shard_name(shard));
        let set = set.filter(|set| check_ownership(owner, "", &set.metadata).is_ok());
        let size = set.as_ref().and_then(|set| set.data["spec"]["replicas"].as_u64()).unwrap_or(0) as u32;
        found.observation.can_roll &= set.as_ref().is_some_and(|set| {
            set.data["spec"]["template"]["metadata"]["annotations"][labels::REVISION] == revision
                && set.data["status"]["observedGeneration"].as_i64() == set.metadata.generation
        });

        let mut members = Vec::new();
        for place in (0..=MAX_REPLICAS).map(|index| Place { shard, index }) {
            let absent = Member::absent(&owner.name, place);
            let Some(pod) = cache.pod(&owner.namespace, &absent.name) else {
                members.extend((place.index < size).then_some(absent));
                continue;
            };
            let set_uid = set.as_ref().and_then(|set| set.metadata.uid.as_ref());
            if pod.owner_references().iter().any(|each| each.controller == Some(true) && Some(&each.uid) != set_uid) {
                let state = State::Silent("its StatefulSet is gone".to_owned());
                members.push(Member { state, leaving: true, ..absent });
                continue;
            }
            let identity = Identity::Hostname(owner.hostname(&absent.name));
            found.endpoints.extend(address(&pod).map(|address| (place, Endpoint { address, identity })));
            members.push(member(absent, &pod, size, revision, Timestamp::now()));
            found.pods.insert(place, pod);
        }
        found.observation.shards.push(Shard { size, members, recorded_slots: recorded_slots(status, shard) });
    }
    found
}

fn member(absent: Member, pod: &Pod, size: u32, revision: &str, now: Timestamp) -> Member {
    let node = containers(pod).find(|container| container.name == NODE_CONTAINER);
    let is_running = node.and_then(|node| node.state.as_ref()).is_some_and(|state| state.running.is_some());
    let ready = condition(pod, "Ready");
    let unready_since =
        ready.and_then(|it| it.last_transition_time.as_ref()).or(pod.metadata.creation_timestamp.as_ref());
    let lasting = unready_since.is_some_and(|since| now.duration_since(since.0) > PATIENCE);
    let ready = ready.is_some_and(|it| it.status == "True");
    Member {
        host: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
        state: if is_running { State::Silent("it has no address".to_owned()) } else { State::Stopped },
        ready,
        leaving: pod.metadata.deletion_timestamp.is_some() || absent.place.index >= size,
        outdated: pod.annotations().get(labels::REVISION).map(String::as_str) != Some(revision),
        trouble: trouble(pod).filter(|_| !ready).map(|message| Trouble { message, lasting }),
        ..absent
    }
}

fn trouble(pod: &Pod) -> Option<String> {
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
                format!("container {name} exits with code {} ({reason}); see its log", exit.exit_code)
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

fn address(pod: &Pod) -> Option<SocketAddr> {
    let status = pod.status.as_ref().filter(|it| !matches!(it.phase.as_deref(), Some("Failed" | "Succeeded")))?;
    Some(SocketAddr::new(status.pod_ip.as_ref()?.parse().ok()?, CLIENT_PORT))
}

/// Deletes this very pod, and not a newer one of the same name.
pub(super) async fn delete(api: &Api<Pod>, pod: &Pod) -> kube::Result<()> {
    let same_pod = Preconditions { uid: pod.uid(), resource_version: None };
    api.delete(&pod.name_any(), &DeleteParams::default().preconditions(same_pod)).await.map(drop)
}

/// A pod that does not answer keeps its label, unless that says primary while another pod leads.
pub(super) async fn label_role(api: &Api<Pod>, pod: &Pod, place: Place, plan: &Plan) -> kube::Result<()> {
    let current = pod.labels().get(labels::ROLE).map(String::as_str);
    let has_primary = plan.shards[place.shard as usize].primary.is_some();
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
