//! Probabilistic types, with RedisBloom's commands and stored forms. No other crate knows them: they
//! reach the node through [`VALUE_TYPES`] and `commands`, which `keyfleet-modules` collects.

pub mod bloom;

use keyfleet_rdb::ModuleType;

pub const VALUE_TYPES: &[ModuleType] = &[bloom::MODULE_TYPE];

#[cfg(feature = "commands")]
pub fn commands() -> Vec<keyfleet_engine::table::Spec> {
    bloom::commands::all()
}
