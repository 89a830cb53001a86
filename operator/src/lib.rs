//! The Keyfleet operator. Each pass observes, plans, acts and reports.
//!
//! - [`model`] is what a pass observes, and [`plan`] is the pure function from that to actions.
//! - `nodes` asks and commands nodes; `status` turns a plan into conditions.
//! - [`kubernetes`] runs the nodes as pods, and [`local`] runs them as processes.

mod digest;
pub mod kubernetes;
pub mod local;
pub mod model;
mod node_config;
mod nodes;
mod passwords;
pub mod plan;
mod signals;
mod status;
