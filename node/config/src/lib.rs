//! Directives, their values, and the config file. It knows nothing of what a directive does.
//!
//! - [`Config`] has one typed field for each directive, and [`Directive`] reaches it by name.
//! - [`load`] reads the command line and files; [`rewrite`] writes a file back.
//! - [`check_directive`] and [`render_line`] serve programs that write config for a node.

mod choices;
mod directive;
mod directives;
mod events;
mod file;
mod inert;
mod kinds;
mod lists;
mod reference;
mod rewrite;
mod sentinel;
mod startup;

pub use choices::*;
pub use directive::{ConfigError, Directive, Traits, check_directive, render_line};
pub use directives::Config;
pub use events::Events;
pub use file::{LoadError, decode_text};
pub use kinds::parse_memory;
pub use lists::{ClientClass, ClientMemory, Endpoint, OutputLimit, SaveRule, ShutdownFlags};
pub use reference::reference;
pub use rewrite::rewrite;
pub use sentinel::{SentinelLine, rewrite_sentinel_lines, sentinel_lines};
pub use startup::{Startup, load, load_text};
