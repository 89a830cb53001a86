//! What tests need from outside the repository, and what happens when it is missing.
//!
//! By default such a test says that it skips, so that `make test` works with Rust alone. CI sets
//! `KEYFLEET_MAY_SKIP` to the few needs that may be missing there, and any other then fails its test.

use std::env;
use std::io::Write;
use std::path::{Path, PathBuf};

const MAY_SKIP: &str = "KEYFLEET_MAY_SKIP";

/// Says that a test, or a part of one, does not run for lack of `need`. It panics if that is not allowed.
#[track_caller]
pub fn skip(need: &str, why: &str) {
    let allowed = env::var(MAY_SKIP).ok();
    assert!(may_skip(need, allowed.as_deref()), "{why}, and {MAY_SKIP} does not list `{need}`");
    // The test harness hides what `eprintln!` prints in a test that passes.
    writeln!(std::io::stderr(), "skipped for lack of {need}: {why}").expect("stderr is open");
}

fn may_skip(need: &str, allowed: Option<&str>) -> bool {
    allowed.is_none_or(|list| list.split_whitespace().any(|each| each == need))
}

/// A program on PATH.
#[track_caller]
pub fn program(name: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
    if found.is_none() {
        skip(name, &format!("{name} is not on PATH"));
    }
    found
}

/// Real servers to test against: those in `KEYFLEET_PEERS`, separated by colons, or else redis-server.
#[track_caller]
pub fn peers() -> Vec<PathBuf> {
    match env::var_os("KEYFLEET_PEERS") {
        Some(list) => env::split_paths(&list).collect(),
        None => program("redis-server").into_iter().collect(),
    }
}

/// The last release's node, for tests of mixed versions.
#[track_caller]
pub fn released_node() -> Option<PathBuf> {
    let program = env::var_os("KEYFLEET_RELEASED_NODE").map(PathBuf::from);
    if program.is_none() {
        skip("released-node", "KEYFLEET_RELEASED_NODE is not set");
    }
    program
}

/// A folder of files that are not ours, in `shared` beside the checkout.
#[track_caller]
pub fn shared_folder(name: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared").join(name);
    if !folder.is_dir() {
        skip("shared", &format!("there is no ../shared/{name}"));
        return None;
    }
    Some(folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anything_may_be_missing_until_there_is_a_list_and_then_only_what_it_names() {
        assert!(may_skip("rclone", None));
        assert!(may_skip("rclone", Some("shared rclone")));
        assert!(!may_skip("rclone", Some("")));
        assert!(!may_skip("redis", Some("redis-cli shared")));
    }
}
