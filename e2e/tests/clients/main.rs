//! The programs in `e2e/clients` against real nodes on loopback. `make clients` builds and runs them.
//!
//! All of them keep writing while something happens to the nodes, and each test prints the errors
//! that reached each program.

mod deployment;
mod examples;

use std::thread;
use std::time::{Duration, Instant};

use deployment::Deployment;
use examples::{Examples, Promise};

/// Only there to end a test that hangs, so it is generous.
const PATIENCE: Duration = Duration::from_secs(120);

fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(50));
    }
    true
}

#[test]
#[ignore = "needs the examples; run `make clients`"]
fn every_client_reconnects_to_a_single_node_that_restarts() {
    let mut node = Deployment::single();
    let mut examples = Examples::start(&node);
    node.restart();
    examples.check("a restart", &node, Promise::NoLoss);
}

#[test]
#[ignore = "needs the examples; run `make clients`"]
fn every_client_follows_the_sentinels_to_each_new_primary() {
    let nodes = Deployment::operated("RedisSentinel", "{}");
    fail_over_in_three_ways(&nodes, &mut Examples::start(&nodes));
}

#[test]
#[ignore = "needs the examples; run `make clients`"]
fn every_client_follows_a_cluster_through_failovers_and_reshards() {
    let mut nodes = Deployment::operated("RedisCluster", "{shards: 3}");
    let mut examples = Examples::start(&nodes);
    fail_over_in_three_ways(&nodes, &mut examples);
    for shards in [4, 2] {
        nodes.reshard(shards);
        examples.check(&format!("a reshard to {shards}"), &nodes, Promise::NoError);
    }
}

fn fail_over_in_three_ways(nodes: &Deployment, examples: &mut Examples) {
    for (event, signal, promise) in [("a handover", "TERM", Promise::NoLoss), ("a crash", "KILL", Promise::Recovery)] {
        nodes.depose_primary(signal);
        nodes.await_ready();
        examples.check(event, nodes, promise);
    }
    // It stays frozen until every client has moved on, so no closed connection helps them.
    let frozen = nodes.depose_primary("STOP");
    examples.await_progress("a freeze");
    nodes.signal(&frozen, "CONT");
    nodes.await_ready();
    examples.check("a freeze", nodes, Promise::Recovery);
}
