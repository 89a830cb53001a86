//! `rdb-key-save-delay` and `key-load-delay`, with which people rehearse a large data set on a small one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use keyfleet_platform::Platform;

/// How soon a rest notices that its setting has changed, or that its job was cancelled.
const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// A setting is so many microseconds after each key, or if negative, one microsecond after so many keys.
#[inline]
pub fn rest_after_key(platform: &Platform, key_number: usize, setting: impl Fn() -> i32, is_cancelled: &AtomicBool) {
    let first = setting();
    if first > 0 || first < 0 && key_number.is_multiple_of(first.unsigned_abs() as usize) {
        let started = platform.clock.now();
        let left = || Duration::from_micros(setting().max(1) as u64).checked_sub(platform.clock.now() - started);
        while let Some(left) = left().filter(|left| !left.is_zero() && !is_cancelled.load(Relaxed)) {
            platform.threads.sleep(left.min(LONGEST_SLEEP));
        }
    }
}
