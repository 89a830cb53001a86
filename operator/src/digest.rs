//! Short fingerprints that are the same in every build.

use ring::digest::{SHA256, digest};
use serde_json::Value;

pub fn of(value: &Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    hex(&digest(&SHA256, value.to_string().as_bytes()).as_ref()[..8])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
