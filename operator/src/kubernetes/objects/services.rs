//! The Services of a resource.

use keyfleet_planner::model::Group;
use serde_json::json;

use super::{Kind, Object, Owner, labels};
use crate::topology::{Mode, Topology};

pub(super) fn all(owner: &Owner, topology: &dyn Topology) -> Vec<Object> {
    let spec = |mode: Mode| {
        let (name, port) = mode.ports()[0];
        json!({"selector": {labels::NAME: owner.name}, "ports": [{"name": name, "port": port, "targetPort": name}]})
    };
    let mut specs = Vec::new();
    for service in topology.services() {
        let mut spec = spec(service.mode);
        if let Some(role) = service.role {
            spec["selector"][labels::ROLE] = labels::role(role).into();
        }
        specs.push((format!("{}{}", owner.name, service.suffix), spec));
    }
    // Nodes must find each other by name before they can become ready.
    let mut headless = spec(topology.mode(Group::Shard(0)));
    headless["clusterIP"] = "None".into();
    headless["publishNotReadyAddresses"] = true.into();
    specs.push((owner.nodes_name(), headless));
    specs.into_iter().map(|(name, spec)| owner.object(Kind::Service, name, json!({"spec": spec}))).collect()
}
