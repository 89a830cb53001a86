//! The commands with which people inspect and tune the whole node.

mod config;
mod debug;
mod info;
mod memory;
mod oom_score;
pub mod users;
mod vitals;

pub use info::{Fields, text as info_text};
use keyfleet_engine::table::{Group, Spec};
pub use vitals::Vitals;

pub fn commands() -> Vec<Spec> {
    Group::SERVER.of([config::command(), debug::command(), info::command(), memory::command(), users::command()])
}
