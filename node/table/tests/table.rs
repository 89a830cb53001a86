//! The table on its own, with rows that nothing can run.

use keyfleet_table::flags::*;
use keyfleet_table::{Categories, CategoryNames, Group, KeySpec, RowHandler, Spec, Table};

enum Reach {
    Data,
    Host,
}

impl RowHandler for Reach {
    const HELP: Self = Self::Data;
    const CONTAINER: Self = Self::Data;

    fn reaches_host(&self) -> bool {
        matches!(self, Self::Host)
    }
}

fn table() -> Table<Reach> {
    let mut specs = Group::STRING.of([
        Spec::new("mset", -3, WRITE, Reach::Data).keys(KeySpec::range(1, -1, 2, OW)),
        Spec::new("eval", -3, MAY_REPLICATE, Reach::Host).keys(KeySpec::counted(2, RW)),
        Spec::new("flushall", 1, WRITE, Reach::Data),
        Spec::container("object", "", [Spec::new("encoding", 3, READONLY, Reach::Data).key(2, RO)]),
    ]);
    for (name, category) in [("a.get", "first"), ("b.get", "second"), ("a.len", "first")] {
        specs.extend(Group::with_own_category(name, category).of([Spec::new(name, 2, READONLY, Reach::Data)]));
    }
    let category_names = CategoryNames::of(&specs);
    Table::new(specs, category_names)
}

fn words(line: &str) -> Vec<&[u8]> {
    line.split(' ').map(str::as_bytes).collect()
}

/// It knows nothing of the handlers' type, as code that routes requests would not.
fn keys_of<'a, H>(table: &Table<H>, line: &'a str) -> Option<Vec<&'a [u8]>> {
    let request = words(line);
    let command = table.find(&request).filter(|command| command.takes(request.len()))?;
    Some(command.key_positions(&request)?.iter().map(|&(index, _)| request[index]).collect())
}

#[test]
fn the_keys_of_a_request_are_found_without_its_handler() {
    let table = table();
    for (line, keys) in [("MSET a 1 b 2", "a b"), ("eval script 2 a b c", "a b"), ("Object Encoding a", "a")] {
        assert_eq!(keys_of(&table, line), Some(words(keys)), "{line}");
    }
    for line in ["mset a", "eval script 2 a", "object other a", "other a"] {
        assert_eq!(keys_of(&table, line), None, "{line}");
    }
}

#[test]
fn an_effect_finds_a_command_that_was_taken_away_only_if_it_just_changes_its_keys() {
    let mut table = table();
    for (line, is_found) in [("mset a 1", true), ("eval script 0", false), ("flushall", false)] {
        let request = words(line);
        table.rename(request[0], b"").unwrap();
        assert!(table.find(&request).is_none());
        assert_eq!(table.find_effect(&request).is_some(), is_found, "{line}");
    }
}

#[test]
fn each_added_category_gets_a_bit_beside_those_of_redis() {
    let table = table();
    let names = table.category_names();
    assert_eq!(names.iter().count(), Categories::all().iter().count() + 2);
    assert_eq!(names.find(b"Scripting"), Some(Categories::SCRIPTING));
    let first = names.find(b"first").unwrap();
    let members = table.all().iter().filter(|command| command.categories.contains(first));
    assert_eq!(members.map(|command| command.name).collect::<Vec<_>>(), ["a.get", "a.len"]);
}
