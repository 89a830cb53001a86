//! Sentinels and their servers in one process, on a made-up network and clock. The sentinels are
//! the real state machine; the servers are a model of replication.
//!
//! `KEYFLEET_SIM_SEEDS=10000` runs more random storms, and `KEYFLEET_SIM_SEED=7` replays one and prints its events.

mod checks;
mod failures;
mod server;
mod storms;
mod watcher;
mod world;
