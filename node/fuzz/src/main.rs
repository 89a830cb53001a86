//! libFuzzer's entry point. `FUZZ` names the target.
#![no_main]

use std::sync::LazyLock;

use keyfleet_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ").unwrap_or_default();
    TARGETS.iter().find(|(name, _)| *name == wanted).expect("FUZZ is resp, config, rdb or bus").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
