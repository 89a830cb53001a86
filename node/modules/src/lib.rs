//! The one list of the crates that add value types and commands. Redis has these in modules; here they
//! are built in.
//!
//! Each crate has a constant `VALUE_TYPES` and, with its feature `commands`, a function `commands`.

use std::sync::LazyLock;

use keyfleet_rdb::ModuleType;

macro_rules! register {
    ($($module:ident),*) => {
        /// What a reader of RDB files needs to load every type.
        pub fn value_types() -> &'static [ModuleType] {
            static ALL: LazyLock<Vec<ModuleType>> = LazyLock::new(|| [$($module::VALUE_TYPES),*].concat());
            &ALL
        }

        /// What an engine needs to serve every type.
        #[cfg(feature = "commands")]
        pub fn all() -> keyfleet_engine::Modules {
            let commands = [$($module::commands()),*].into_iter().flatten().collect();
            keyfleet_engine::Modules { value_types: value_types(), commands }
        }
    };
}

register![keyfleet_sketches];
