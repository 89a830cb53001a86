//! What a slot move sends and compares. Nodes of different releases must agree on both.
//!
//! The expected numbers were computed by the code of commit 794a08a.

use keyfleet_rdb::{LoadedValue, Version, rebuild};
use keyfleet_store::value::Fingerprint;
use keyfleet_store::{Entry, OwnedValue};

use crate::values::entries;

/// Small and large values of every type, some with times.
fn sample() -> Vec<Entry> {
    let entry = |loaded: keyfleet_rdb::LoadedEntry| match loaded.value {
        LoadedValue::String(string) => Entry::new(&loaded.key, OwnedValue::String(&string), loaded.expires_at_ms),
        LoadedValue::Object(object) => Entry::new(&loaded.key, OwnedValue::Object(object), loaded.expires_at_ms),
    };
    entries(5, 80, 1500, Version::V12).into_iter().map(entry).collect()
}

#[test]
fn fingerprints_are_those_that_earlier_nodes_compute() {
    let sum = sample().iter().map(Fingerprint::of).fold(0, u64::wrapping_add);
    assert_eq!(sum, 18_248_074_127_216_244_878);
}

#[test]
fn the_commands_that_rebuild_keys_are_those_that_earlier_nodes_send() {
    // The order of a table differs from one process to the next.
    let mut ordered = sample();
    ordered.retain(|entry| !["set", "hash"].contains(&entry.type_name()));
    let mut sent = Vec::new();
    rebuild(&ordered, |bytes, _| std::io::Write::write_all(&mut sent, bytes)).unwrap();
    assert_eq!(Fingerprint::default().bytes(&sent).finish(), 1_054_597_081_119_784_999);
}

#[test]
fn rebuilding_ends_at_the_first_error_of_the_sink() {
    let mut calls = 0;
    let outcome = rebuild(&sample(), |_, _| {
        calls += 1;
        Err("refused")
    });
    assert_eq!((outcome, calls), (Err("refused"), 1));
}
