//! The commands with which people inspect and tune the whole node.

mod config;
mod info;
mod vitals;

pub use info::Fields;
use keyfleet_engine::table::{Group, Spec};
pub use vitals::Vitals;

pub fn commands() -> Vec<Spec> {
    Group::SERVER.of([config::command(), info::command()])
}
