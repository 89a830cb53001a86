//! The node as its users meet it: real processes, over real sockets.

mod basics;
mod collections;
mod field_expiry;

use keyfleet_testkit::Server;

const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");

#[track_caller]
fn node(args: &[&str]) -> Server {
    Server::start(NODE, args)
}
