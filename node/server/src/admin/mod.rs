//! The commands with which people inspect, tune and save the whole node, and what `/metrics` reads of it.

mod config;
mod debug;
mod info;
mod memory;
pub mod metrics;
mod saving;
pub mod users;

use keyfleet_engine::HostHandlers;
use keyfleet_engine::table::{Group, Spec};

use crate::node::Node;

pub fn commands(handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    let mut all = Group::SERVER.of([
        config::command(handlers),
        debug::command(handlers),
        info::command(handlers),
        memory::command(handlers),
        users::command(handlers),
    ]);
    all.extend(saving::commands(handlers));
    all
}
