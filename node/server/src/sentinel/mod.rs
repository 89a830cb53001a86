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

pub use commands::{Owner, all as commands};
pub use monitor::Monitor;
pub use queries::describe;
pub use settings::check;
