//! The node as its users meet it: real processes, over real sockets.

mod access;
mod acknowledgements;
mod aof;
mod basics;
mod buffers;
mod collections;
mod command_table;
mod debugger;
mod defrag;
mod field_expiry;
mod io_threads;
mod large_values;
mod layers;
mod limits;
mod metrics;
mod rdb;
mod replication;
mod scripting;
mod tls;
mod together;
mod workload;

use keyfleet_testkit::Server;

const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");

#[track_caller]
fn node(args: &[&str]) -> Server {
    Server::start(NODE, args)
}
