//! Putting a primary and its replicas under sentinels, and reading what those believe.

use keyfleet_testkit::{Server, wait_until};

use crate::fleet::{FAILURE_TIMEOUT_MS, Fleet, Layout, Member, NODE};
use crate::wire::{items, named};
use crate::workload::TAGS;

const COUNT: usize = 3;
/// They only shorten the waits. A busy machine can hold a process up for the two seconds that cause a TILT.
const PERIODS: &str = "SENTINEL DEBUG tilt-period 500 publish-period 400 info-period 500 ask-period 200";

pub fn server_directives() -> String {
    format!("--deployment-id crossing --demotion-closes-clients yes --isolation-timeout {FAILURE_TIMEOUT_MS}")
}

pub fn form(fleet: &mut Fleet) {
    let port = fleet.nodes[0].server.port;
    fleet.nodes[0].order("REPLICAOF NO ONE");
    for replica in 1..fleet.nodes.len() {
        fleet.nodes[replica].order(&format!("REPLICAOF 127.0.0.1 {port}"));
    }
    wait_until("the replicas follow", || (1..fleet.nodes.len()).all(|replica| fleet.follows(replica, 0)));
    let config = format!(
        "deployment-id crossing\nsafe-restart yes\nfast-failover yes\n\
         sentinel monitor crossing 127.0.0.1 {port} 2\n\
         sentinel down-after-milliseconds crossing {FAILURE_TIMEOUT_MS}\n\
         sentinel failover-timeout crossing 4000\n"
    );
    for _ in 0..COUNT {
        let server = Server::new(NODE, &["sentinel.conf", "--sentinel"]);
        std::fs::write(server.path("sentinel.conf"), &config).unwrap();
        fleet.sentinels.push(Member::new(server));
    }
    fleet.sentinels.iter_mut().for_each(start);
}

pub fn start(sentinel: &mut Member) {
    sentinel.start();
    sentinel.order(PERIODS);
}

/// The primary's port, if the sentinel is connected to everyone and sees nothing to mend.
fn settled_primary(sentinel: &mut Member, replicas: usize) -> Option<String> {
    let primary = sentinel.ask("SENTINEL MASTER crossing")?;
    if named(&primary.frame(), "flags") != "master" {
        return None;
    }
    let listed = sentinel.ask("SENTINEL REPLICAS crossing")?;
    let is_sound = |replica: &&_| named(replica, "flags") == "slave" && named(replica, "master-link-status") == "ok";
    if items(&listed.frame()).iter().filter(is_sound).count() != replicas {
        return None;
    }
    let listed = sentinel.ask("SENTINEL SENTINELS crossing")?;
    let peers = items(&listed.frame()).iter().filter(|peer| named(peer, "flags") == "sentinel").count();
    (peers == COUNT - 1).then(|| named(&primary.frame(), "port"))
}

pub fn layout(fleet: &mut Fleet) -> Result<Layout, String> {
    let mut ports = Vec::new();
    for (number, sentinel) in fleet.sentinels.iter_mut().enumerate() {
        let port = settled_primary(sentinel, fleet.setup.replicas);
        ports.push(port.ok_or_else(|| format!("sentinel {number} has not settled"))?);
    }
    match fleet.node_at(&ports[0]) {
        Some(primary) if ports.iter().all(|port| *port == ports[0]) => {
            Ok(Layout { primaries: vec![primary], owners: vec![0; TAGS] })
        }
        _ => Err(format!("the sentinels name the ports {ports:?}")),
    }
}
