//! Real server processes on loopback, and a plain client for them. Everything panics on failure,
//! with the server's log where that helps.

mod client;
mod faulty_disk;
mod http;
mod needs;
mod s3;
mod server;
mod tls;

use std::time::{Duration, Instant};

pub use client::{Client, Reply};
pub use faulty_disk::FaultyDisk;
pub use http::{Scrape, http};
pub use needs::{peers, program, released_node, shared_folder, skip};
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
