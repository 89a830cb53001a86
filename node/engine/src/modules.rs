//! What other crates add to an engine.

use keyfleet_rdb::ModuleType;

use crate::table::Spec;

#[derive(Default)]
pub struct Modules {
    /// How to load their values.
    pub value_types: &'static [ModuleType],
    pub commands: Vec<Spec>,
}
