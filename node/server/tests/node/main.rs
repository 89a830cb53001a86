//! The node as its users meet it: real processes, over real sockets.

mod basics;

use keyfleet_testkit::Server;

const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");

#[track_caller]
fn node(args: &[&str]) -> Server {
    Server::start(NODE, args)
}
