//! The real planner against the nodes' real state machines, on a made-up platform, network and clock.
//!
//! `KEYFLEET_SIM_SEEDS=10000` runs more seeds, and `KEYFLEET_SIM_SEED=7` replays one with its story.

mod cluster;
mod platform;
mod story;

// The network of the cluster protocol's own simulation, of which this one needs only a part.
#[allow(dead_code)]
#[path = "../../../../node/cluster/tests/simulation/checks.rs"]
mod checks;
#[allow(dead_code)]
#[path = "../../../../node/cluster/tests/simulation/host.rs"]
mod host;
#[allow(dead_code)]
#[path = "../../../../node/cluster/tests/simulation/world.rs"]
mod world;

#[test]
fn a_cluster_converges_through_edits_losses_and_restarts_and_keeps_the_last_copy_of_every_slot() {
    story::for_each_seed::<cluster::ClusterNodes>(20);
}
