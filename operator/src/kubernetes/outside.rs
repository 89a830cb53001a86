//! The names and addresses at which clients reach the nodes.

use std::collections::BTreeMap;

use keyfleet_crds::ServiceType;
use keyfleet_planner::model::Observation;
use keyfleet_planner::{Finding, Reason};
use kube::ResourceExt;

use super::children::Children;
use super::objects::{Kind, Owner};
use crate::topology::Topology;

/// Those within the Kubernetes cluster, for the certificate.
pub(super) fn hostnames(owner: &Owner, topology: &dyn Topology) -> Vec<String> {
    let services = topology.services().iter().map(|service| format!("{}{}", owner.name, service.suffix));
    let (mut names, namespace): (Vec<_>, _) = (services.chain([owner.nodes_name()]).collect(), &owner.namespace);
    let stems: Vec<_> = names.iter().cloned().chain([format!("*.{}", owner.nodes_name())]).collect();
    for domain in ["", ".svc", ".svc.cluster.local"] {
        names.extend(stems.iter().map(|stem| format!("{stem}.{namespace}{domain}")));
    }
    names
}

/// Each member's address outside, by its address within, and the first member that has none. One
/// whose pod is being replaced keeps what is `known`.
pub(super) fn addresses(
    topology: &dyn Topology,
    observation: &Observation,
    children: &Children,
    known: Option<&BTreeMap<String, String>>,
) -> (BTreeMap<String, String>, Option<Finding>) {
    let (mut addresses, mut finding) = (BTreeMap::new(), None);
    let Some(access) = &topology.common().external_access else { return (addresses, finding) };
    let services = children.written().filter(|(kind, _)| *kind == Kind::Service);
    let services: BTreeMap<_, _> = services.map(|(_, service)| (service.name_any(), &service.data)).collect();
    for member in observation.members() {
        let outside = services.get(&member.name).and_then(|service| {
            let (port, ingress) = (&service["spec"]["ports"][0], &service["status"]["loadBalancer"]["ingress"][0]);
            let pod_host = || children.pods.get(&member.place)?.status.as_ref()?.host_ip.as_deref();
            let (host, port) = match access.kind {
                ServiceType::NodePort => (access.host.as_deref().or_else(pod_host), &port["nodePort"]),
                ServiceType::LoadBalancer => (ingress["hostname"].as_str().or(ingress["ip"].as_str()), &port["port"]),
            };
            Some(format!("{}:{}", host?, port.as_u64()?))
        });
        if outside.is_none() && !member.leaving {
            finding.get_or_insert(
                Reason::Reconfiguring.because(format!("Service {} has no address outside yet", member.name)),
            );
        }
        let inside = format!("{}:{}", member.known_as.host, member.known_as.port);
        let outside = outside.or_else(|| known?.get(&inside).cloned());
        addresses.extend(outside.map(|outside| (inside, outside)));
    }
    (addresses, finding)
}
