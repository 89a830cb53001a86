//! The commands with which people inspect and tune the whole node.

mod config;
mod debug;
mod info;
mod memory;
mod oom_score;
pub mod users;
mod vitals;

pub use info::text as info_text;
use keyfleet_engine::HostHandlers;
use keyfleet_engine::table::{Group, Spec};
pub use vitals::Vitals;

use crate::node::Node;

pub fn commands(handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    Group::SERVER.of([
        config::command(handlers),
        debug::command(handlers),
        info::command(handlers),
        memory::command(handlers),
        users::command(handlers),
    ])
}
