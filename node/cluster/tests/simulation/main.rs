//! Whole clusters in one process, on a made-up network and clock.
//!
//! `KEYFLEET_SIM_SEEDS=10000` runs more random storms, and `KEYFLEET_SIM_SEED=7` replays one.

mod checks;
mod failures;
mod host;
mod layout;
mod moves;
mod positions;
mod restarts;
mod scenario;
mod storms;
mod world;
