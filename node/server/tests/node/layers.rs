//! The shape of the server, as `docs/architecture.md` promises it.

use std::path::{Path, PathBuf};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

fn files_below(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_below(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// In the order of the table at the top of lib.rs.
fn modules() -> Vec<String> {
    let text = std::fs::read_to_string(Path::new(SOURCES).join("lib.rs")).unwrap();
    let cells = text.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('|').next());
    cells.flat_map(words).map(str::to_owned).collect()
}

/// The first name after each `crate::`, or each name in the braces there.
fn paths_from_the_root(source: &str) -> Vec<&str> {
    let names = source.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => words(list.split(';').next().unwrap()).collect(),
        None => words(rest).take(1).collect::<Vec<_>>(),
    });
    names.collect()
}

#[test]
fn each_module_uses_only_those_before_it() {
    let modules = modules();
    for file in files_below(Path::new(SOURCES)) {
        let top = file.strip_prefix(SOURCES).unwrap().iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        if ["lib", "main"].contains(&top) {
            continue;
        }
        let place =
            modules.iter().position(|module| module == top).unwrap_or_else(|| panic!("lib.rs does not list {top}"));
        let source = std::fs::read_to_string(&file).unwrap();
        for used in paths_from_the_root(&source) {
            assert!(!modules[place + 1..].iter().any(|later| later == used), "{} uses {used}", file.display());
        }
    }
}

#[test]
fn few_files_are_given_the_whole_engine() {
    let mut files = files_below(Path::new(SOURCES));
    files.retain(|file| words(&std::fs::read_to_string(file).unwrap()).any(|word| word == "Engine"));
    assert!((1..=25).contains(&files.len()), "{files:#?}");
}
