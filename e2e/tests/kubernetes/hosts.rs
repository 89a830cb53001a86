//! What can happen to the hosts of a Kubernetes cluster.

use crate::cluster::{Cluster, text};
use crate::tools::{Finally, OPERATOR_NAMESPACE, run};

/// Only the testbed can cut a host off, switch it off, or kill a process on it.
pub struct Testbed(String);

impl Testbed {
    pub fn find() -> Option<Self> {
        let script = std::env::var("KEYFLEET_E2E_TESTBED").ok();
        if script.is_none() {
            keyfleet_testkit::skip("testbed", "this cluster is not the testbed");
        }
        script.map(Self)
    }

    /// Runs one of the testbed's commands now, and its opposite when the result is dropped.
    pub fn disrupt(&self, [start, end]: [&str; 2], host: &str) -> Finally<impl FnMut() + use<>> {
        let number = host.trim_start_matches("node-");
        run(&format!("{} {start} {number}", self.0));
        let undo = format!("{} {end} {number}", self.0);
        Finally(move || drop(run(&undo)))
    }

    /// SIGKILL for the pod's process. The pod stays.
    pub fn crash(&self, cluster: &Cluster, pod: &str) {
        let pod = cluster.get(&format!("pod/{pod}"));
        let (host, id) = (text(&pod["spec"]["nodeName"]), text(&pod["status"]["containerStatuses"][0]["containerID"]));
        run(&format!(
            "{} crash {} {}",
            self.0,
            host.trim_start_matches("node-"),
            id.trim_start_matches("containerd://")
        ));
    }
}

/// `hosts` is a name, or an option that selects some.
pub fn cordon(hosts: &str) -> Finally<impl FnMut()> {
    run(&format!("kubectl cordon {hosts}"));
    Finally(move || drop(run(&format!("kubectl uncordon {hosts}"))))
}

/// Takes the client and the operator off a host that is about to fail.
pub fn evacuate(cluster: &Cluster, host: &str) {
    let _cordoned = cordon(host);
    run(&format!("kubectl -n {OPERATOR_NAMESPACE} delete pods --field-selector spec.nodeName={host}"));
    if cluster.host_of("client") == host {
        cluster.kubectl("delete pod client");
        cluster.start_client();
    }
    run(&format!("kubectl -n {OPERATOR_NAMESPACE} rollout status deployment"));
}

/// Evicts the resource's pods from the host of its first primary, under a client that may lose nothing.
pub fn drain(cluster: &Cluster) {
    let (host, load) = (cluster.host_of(&cluster.primary(0)), cluster.load());
    let cordoned = cordon(&host);
    run(&format!("kubectl drain {host} --pod-selector keyfleet.io/name=cache --delete-emptydir-data --timeout=120s"));
    drop(cordoned);
    cluster.await_ready();
    load.check("a drain");
}
