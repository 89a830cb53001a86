//! The objects that decide who can reach the nodes: a Service for each pod, and the NetworkPolicy.

use std::collections::{BTreeMap, BTreeSet};

use keyfleet_crds::{ExternalAccess, NetworkPolicy};
use keyfleet_planner::model::{Group, Place};
use serde_json::{Value, json};

use super::{Kind, Object, Owner, labels, pod};
use crate::topology::Topology;

/// The chart puts it on the operator's pods.
const OPERATOR_LABEL: (&str, &str) = ("app.kubernetes.io/name", "keyfleet-operator");

pub fn objects(
    owner: &Owner,
    topology: &dyn Topology,
    sizes: &BTreeMap<Group, u32>,
    operator_namespace: &str,
) -> Vec<Object> {
    let common = topology.common();
    let policy = common.network_policy.iter().filter(|policy| policy.enabled);
    // The policy comes first, so that nothing is open to the outside before it.
    let mut objects: Vec<_> =
        policy.map(|policy| network_policy(owner, topology, policy, operator_namespace)).collect();
    if let Some(access) = &common.external_access {
        let places = sizes.iter().flat_map(|(group, &size)| (0..size).map(|index| group.at(index)));
        objects.extend(places.map(|place| service(owner, topology, access, place)));
    }
    objects
}

fn service(owner: &Owner, topology: &dyn Topology, access: &ExternalAccess, place: Place) -> Object {
    let (name, (port_name, port)) = (place.name(&owner.name), topology.mode(place.group).ports()[0]);
    let spec = json!({
        "type": access.kind,
        "selector": {"statefulset.kubernetes.io/pod-name": name},
        "ports": [{"name": port_name, "port": port, "targetPort": port_name}],
        // Clients are sent to this very node, ready or not.
        "publishNotReadyAddresses": true,
    });
    owner.object(Kind::Service, name, json!({"metadata": {"annotations": access.annotations}, "spec": spec}))
}

fn network_policy(owner: &Owner, topology: &dyn Topology, policy: &NetworkPolicy, operator_namespace: &str) -> Object {
    let pods = |labels: Value| json!({"podSelector": {"matchLabels": labels}});
    let numbers: BTreeSet<_> = topology.shape().into_keys().map(|group| topology.mode(group).client_port()).collect();
    let ports: Vec<_> = numbers.into_iter().map(|port| json!({"port": port})).collect();
    let mut operator = pods(json!({OPERATOR_LABEL.0: OPERATOR_LABEL.1}));
    operator["namespaceSelector"] = json!({"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}});
    // A rule that names nobody admits everybody.
    let rule = |from: Value, ports: Value| {
        if from == json!([]) { json!({"ports": ports}) } else { json!({"from": from, "ports": ports}) }
    };
    let is_for_namespace = policy.clients.is_empty() && topology.common().external_access.is_none();
    let clients = if is_for_namespace { json!([{"podSelector": {}}]) } else { json!(policy.clients) };
    let spec = json!({
        "podSelector": {"matchLabels": labels::common(&owner.name)},
        "policyTypes": ["Ingress"],
        "ingress": [
            {"from": [pods(json!(labels::common(&owner.name)))]},
            rule(json!([operator, pods(json!({labels::MOVER_OF: owner.name}))]), json!(ports)),
            rule(clients, json!(ports)),
            rule(json!(policy.monitors), json!([{"port": pod::HTTP_PORT}])),
        ],
    });
    owner.object(Kind::NetworkPolicy, owner.name.clone(), json!({"spec": spec}))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::networking::v1;
    use keyfleet_crds::RedisClusterSpec;
    use kube::api::ObjectMeta;

    use super::*;

    /// For each rule, whom it admits and to which ports.
    fn rules(spec: Value) -> Vec<(Value, Value)> {
        let spec: RedisClusterSpec = serde_json::from_value(spec).unwrap();
        let metadata = ObjectMeta { name: Some("cache".into()), ..ObjectMeta::default() };
        let owner = Owner::of(keyfleet_crds::Kind::RedisCluster, &metadata);
        let manifest = objects(&owner, &spec, &spec.shape(), "system").swap_remove(0).manifest;
        let policy: v1::NetworkPolicy = serde_json::from_value(manifest.clone()).unwrap();
        assert_eq!(json!(policy), manifest, "a field is misspelt");
        policy.spec.unwrap().ingress.unwrap().into_iter().map(|rule| (json!(rule.from), json!(rule.ports))).collect()
    }

    #[test]
    fn only_the_nodes_reach_the_bus_and_clients_are_the_namespace_unless_they_are_named() {
        let (plain, redis) = (rules(json!({"networkPolicy": {}})), json!([{"port": 6379}]));
        assert_eq!(plain[0].0[0]["podSelector"]["matchLabels"][labels::NAME], "cache");
        assert_eq!(plain[1].0[0]["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"], "system");
        assert_eq!(plain[1].1, redis);
        assert_eq!(plain[2..], [(json!([{"podSelector": {}}]), redis.clone()), (Value::Null, json!([{"port": 9121}]))]);

        let (office, outside) = (json!([{"ipBlock": {"cidr": "192.0.2.0/24"}}]), json!({"type": "NodePort"}));
        assert_eq!(rules(json!({"networkPolicy": {}, "externalAccess": outside}))[2], (Value::Null, redis.clone()));
        assert_eq!(rules(json!({"networkPolicy": {"clients": office}, "externalAccess": outside}))[2], (office, redis));
    }
}
