//! `--sentinel`: `keyfleet_sentinel`'s protocol on real sockets, files and processes. The engine
//! still serves the clients, from a table that has no command on keys.
//!
//! | Modules | Job |
//! |---|---|
//! | `monitor` | Drives the protocol |
//! | `links`, `state_file`, `programs` | Its sockets, its file and its scripts |
//! | `commands`, `queries`, `settings` | SENTINEL, and a sentinel's own ROLE and PUBLISH |

mod commands;
mod links;
mod monitor;
mod programs;
mod queries;
mod settings;
mod state_file;

pub use commands::all as commands;
use keyfleet_engine::Engine;
pub use monitor::Monitor;
pub use queries::describe;
pub use settings::check;

use crate::node::Node;

/// The work of every turn.
pub fn poll(node: &mut Node, engine: &mut Engine) {
    if let Some(monitor) = &mut node.sentinel {
        let events = node.net.foreign_events.extract_if(.., |event| links::owns(event.token));
        monitor.turn(engine, events.map(|event| event.token));
    }
}
