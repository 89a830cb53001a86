//! Sentinels and the servers that they watch, as real processes.

mod commands;
mod deployment;
mod files;
mod guarded;
mod mixed;
mod positions;
mod scripts;

const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");
