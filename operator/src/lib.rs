//! The Keyfleet operator.
//!
//! - `pass` observes, plans, acts and reports, on any platform. Start reading there.
//! - [`keyfleet_planner`] has what a pass observes, and the pure function from that to actions.
//! - `topology` is all that differs between the kinds of resource.
//! - `node_config` is what a spec means for a node's directives.
//! - `nodes` asks and commands nodes; `status` turns a plan into conditions.
//! - `access` is passwords, users and certificates.
//! - `transfer` decides on backups, restores and imports, and [`mover`] is the program that does them.
//! - The two platforms: [`kubernetes`] runs the nodes as pods, and [`local`] runs them as processes.

mod access;
mod digest;
pub mod kubernetes;
mod last_words;
pub mod local;
pub mod mover;
mod node_config;
mod nodes;
mod pass;
mod signals;
mod status;
mod topology;
mod transfer;
