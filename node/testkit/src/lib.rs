//! Real server processes on loopback, and a plain client for them. Everything panics on failure,
//! with the server's log where that helps.

mod client;
mod faulty_disk;
mod http;
mod s3;
mod server;
mod tls;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use client::{Client, Reply};
pub use faulty_disk::FaultyDisk;
pub use http::{Scrape, http};
pub use rustix::process::Signal;
pub use s3::S3;
pub use server::{Port, Server};
pub use tls::Authority;

/// Generous, since it is only ever reached by a test that fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A program on PATH. If it is absent, this says that the test is skipped.
pub fn program(name: &str) -> Option<PathBuf> {
    let found = std::env::split_paths(&std::env::var_os("PATH")?).map(|dir| dir.join(name)).find(|path| path.is_file());
    if found.is_none() {
        eprintln!("skipped: {name} is not on PATH");
    }
    found
}

/// Real servers to test against: those in `KEYFLEET_PEERS`, separated by colons, or else redis-server.
pub fn peers() -> Vec<PathBuf> {
    match std::env::var_os("KEYFLEET_PEERS") {
        Some(list) => std::env::split_paths(&list).collect(),
        None => program("redis-server").into_iter().collect(),
    }
}

/// The last release's node, for tests of mixed versions. If there is none, this says that the test is skipped.
pub fn released_node() -> Option<PathBuf> {
    let program = std::env::var_os("KEYFLEET_RELEASED_NODE").map(PathBuf::from);
    if program.is_none() {
        eprintln!("skipped: KEYFLEET_RELEASED_NODE is not set");
    }
    program
}
