//! The pod of a node. It meets the restricted Pod Security Standard.

use keyfleet_crds::{Common, Invalid};
use keyfleet_planner::Role;
use keyfleet_planner::model::Group;
use serde_json::{Value, json};

use super::merge::merge;
use super::{Blueprint, CONFIG_KEY, DATA_VOLUME, NODE_CONTAINER, labels};
use crate::access::{AUTH_CONFIG_KEY, BUS_SECRET_KEY, SENTINEL_AUTH_CONFIG_KEY, certificates};
use crate::node_config;
use crate::topology::Site;

pub(super) const HTTP_PORT: u16 = 9121;
const USER_ID: u32 = 65532;
const DATA_DIR: &str = "/data";
const CONFIG_DIR: &str = "/etc/keyfleet";
/// Time for a handover and a last snapshot.
const GRACE_SECONDS: u32 = 120;

/// `servers` is the size of shard 0, whose members a new sentinel is told of.
pub(super) fn template(blueprint: &Blueprint, group: Group, servers: u32) -> Result<Value, Invalid> {
    let (owner, common) = (blueprint.owner, blueprint.topology.common());
    let own_labels = labels::of_group(&owner.name, group);
    let mut template = json!({
        "metadata": {"annotations": {"kubectl.kubernetes.io/default-container": NODE_CONTAINER}},
        "spec": {
            "containers": [container(blueprint, group, servers)],
            "volumes": volumes(blueprint, group),
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                keep_apart(100, "kubernetes.io/hostname", json!(own_labels)),
                keep_apart(50, "topology.kubernetes.io/zone", json!(own_labels)),
                keep_apart(10, "kubernetes.io/hostname", json!(labels::common(&owner.name))),
            ]}},
            "securityContext": pod_security(),
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": GRACE_SECONDS,
        },
    });
    let overlay = Value::Object(common.pod_template.clone());
    check_overlay(&overlay)?;
    merge(&mut template, &overlay);
    let revision = node_config::revision(common, blueprint.image);
    merge(&mut template, &json!({"metadata": {"labels": own_labels, "annotations": {labels::REVISION: revision}}}));
    if group == Group::Sentinels {
        // This role never changes, and clients must find a new sentinel while the operator is down.
        template["metadata"]["labels"][labels::ROLE] = labels::role(Role::Sentinel).into();
    }
    Ok(template)
}

/// The API server checks the rest, when the StatefulSet is written.
fn check_overlay(overlay: &Value) -> Result<(), Invalid> {
    let ours = [labels::NAME, labels::SHARD, labels::ROLE, labels::MANAGED_BY];
    match ours.iter().find(|label| overlay["metadata"]["labels"].get(label).is_some()) {
        Some(label) => {
            Err(Invalid::new(format!("spec.podTemplate.metadata.labels[{label}]"), "is set by the operator; remove it"))
        }
        None => Ok(()),
    }
}

fn arguments(Blueprint { owner, topology, config, .. }: &Blueprint, group: Group, servers: u32) -> Vec<String> {
    let site = Site {
        ip: "$(POD_IP)".to_owned(),
        hostname: Some(owner.hostname("$(POD_NAME)")),
        link_secret_file: format!("{CONFIG_DIR}/{BUS_SECRET_KEY}"),
        deployment: format!("{}/{}", owner.namespace, owner.name),
        servers: (0..servers).map(|index| owner.known_as(Group::Shard(0).at(index), *topology)).collect(),
    };
    let mut arguments = topology.arguments(group, &site);
    let mut directives = Vec::new();
    if group != Group::Sentinels {
        // A certificate cannot name a pod's address.
        let by_name = ("--cluster-preferred-endpoint-type", "hostname".to_owned());
        directives.extend(topology.common().has_tls().then_some(by_name));
        // The kubelet would read `$(NAME)` in a user's value as a variable.
        arguments.extend(config.arguments.iter().map(|word| word.replace('$', "$$")));
        directives.push(("--include", format!("{CONFIG_DIR}/{CONFIG_KEY}")));
    }
    directives.extend([
        ("--port", topology.mode(group).client_port().to_string()),
        ("--http-port", HTTP_PORT.to_string()),
        ("--dir", DATA_DIR.to_owned()),
        ("--protected-mode", "no".to_owned()),
        ("--include", format!("{CONFIG_DIR}/{AUTH_CONFIG_KEY}")),
    ]);
    arguments.extend(directives.into_iter().flat_map(|(name, value)| [name.to_owned(), value]));
    arguments.extend(certificates::arguments(topology.common(), CONFIG_DIR, topology.mode(group).client_port()));
    arguments
}

fn container(blueprint: &Blueprint, group: Group, servers: u32) -> Value {
    let ports = blueprint.topology.mode(group).ports().iter().chain(&[("http", HTTP_PORT)]);
    let ports: Vec<_> = ports.map(|(name, port)| json!({"name": name, "containerPort": port})).collect();
    let from_pod = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 3,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": NODE_CONTAINER,
        "image": blueprint.image,
        "args": arguments(blueprint, group, servers),
        "env": [from_pod("POD_NAME", "metadata.name"), from_pod("POD_IP", "status.podIP")],
        "ports": ports,
        "readinessProbe": probe("/readyz", 1, 3),
        "livenessProbe": probe("/healthz", 10, 6),
        "resources": resources(blueprint, group),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": [
            {"name": DATA_VOLUME, "mountPath": DATA_DIR},
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
        ],
        "securityContext": container_security(),
    })
}

/// `resources` in the spec is for nodes with data. A sentinel needs little, whatever their size.
fn resources(blueprint: &Blueprint, group: Group) -> Value {
    match group {
        Group::Sentinels => json!({"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "128Mi"}}),
        Group::Shard(_) => json!(blueprint.topology.common().resources.clone().unwrap_or_default()),
    }
}

pub(super) fn pod_security() -> Value {
    json!({
        "runAsNonRoot": true,
        "runAsUser": USER_ID,
        "runAsGroup": USER_ID,
        "fsGroup": USER_ID,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

pub(super) fn container_security() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

pub(super) fn certificate_keys(common: &Common) -> impl Iterator<Item = &'static str> {
    ["tls.crt", "tls.key", "ca.crt"].into_iter().filter(|_| common.has_tls())
}

fn volumes(blueprint: &Blueprint, group: Group) -> Vec<Value> {
    let name = blueprint.owner.nodes_name();
    let auth_key = if group == Group::Sentinels { SENTINEL_AUTH_CONFIG_KEY } else { AUTH_CONFIG_KEY };
    let others = [BUS_SECRET_KEY].into_iter().chain(certificate_keys(blueprint.topology.common()));
    let files = [(auth_key, AUTH_CONFIG_KEY)].into_iter().chain(others.map(|key| (key, key)));
    let secret_items: Vec<_> = files.map(|(key, path)| json!({"key": key, "path": path})).collect();
    let mut volumes = vec![json!({"name": "config", "projected": {"defaultMode": 0o440, "sources": [
        {"configMap": {"name": name}},
        {"secret": {"name": name, "items": secret_items}},
    ]}})];
    if blueprint.storage(group).is_none() {
        volumes.push(json!({"name": DATA_VOLUME, "emptyDir": {}}));
    }
    volumes
}

fn keep_apart(weight: u32, topology: &str, labels: Value) -> Value {
    json!({"weight": weight, "podAffinityTerm": {"topologyKey": topology, "labelSelector": {"matchLabels": labels}}})
}
