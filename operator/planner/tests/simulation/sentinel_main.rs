//! The simulation that `main.rs` describes, for a RedisSentinel. It is a program of its own because
//! the two protocols' simulated worlds use the same module names.

mod platform;
mod sentinel;
mod story;

#[allow(dead_code)]
#[path = "../../../../node/sentinel/tests/simulation/checks.rs"]
mod checks;
#[allow(dead_code)]
#[path = "../../../../node/sentinel/tests/simulation/server.rs"]
mod server;
#[allow(dead_code)]
#[path = "../../../../node/sentinel/tests/simulation/watcher.rs"]
mod watcher;
#[allow(dead_code)]
#[path = "../../../../node/sentinel/tests/simulation/world.rs"]
mod world;

#[test]
fn servers_and_sentinels_converge_through_edits_losses_and_restarts_and_keep_the_last_copy() {
    story::for_each_seed::<sentinel::SentinelNodes>(40);
}
