//! The Services of a resource.

use serde_json::json;

use super::{CLIENT_PORT, Kind, Object, Owner, labels};
use crate::plan::Role;

pub(super) fn for_cluster(owner: &Owner) -> [Object; 3] {
    let any = json!({
        "selector": {labels::NAME: owner.name},
        "ports": [{"name": "redis", "port": CLIENT_PORT, "targetPort": "redis"}],
    });
    let mut replicas = any.clone();
    replicas["selector"][labels::ROLE] = labels::role(Role::Replica).into();
    // Nodes must find each other by name before they can become ready.
    let mut headless = any.clone();
    headless["clusterIP"] = "None".into();
    headless["publishNotReadyAddresses"] = true.into();

    [(owner.name.clone(), any), (format!("{}-replicas", owner.name), replicas), (owner.nodes_name(), headless)]
        .map(|(name, spec)| owner.object(Kind::Service, name, json!({"spec": spec})))
}
