//! Completion, in the form that kubectl asks of a plugin: candidates, one a line, and then a directive.

use clap::{Arg, Command};

use crate::arguments;
use crate::kubectl::Kubectl;
use crate::resource::KINDS;

const OFFER_FILES: &str = ":0\n";
const OFFER_NO_FILES: &str = ":4\n";

/// `words` follow `kubectl keyfleet`. The last is the one being typed.
pub fn answer(words: &[String]) -> String {
    let (typed, before) = words.split_last().map_or(("", words), |(last, before)| (last, before));
    let mut grammar = arguments::grammar();
    grammar.build();
    let subcommand = before.iter().find_map(|word| grammar.find_subcommand(word));
    let command = subcommand.unwrap_or(&grammar);

    // A value is typed either after its flag or joined to it.
    let joined = typed.split_once('=').filter(|_| typed.starts_with("--"));
    let (flag, typed, before) = match (joined, before) {
        (Some((flag, value)), _) => (flag_with_value(command, flag), value, before),
        (None, [rest @ .., last]) if flag_with_value(command, last).is_some() => {
            (flag_with_value(command, last), typed, rest)
        }
        _ => (None, typed, before),
    };
    let matches = arguments::grammar().ignore_errors(true).try_get_matches_from([&[String::new()], before].concat());
    let kubectl = Kubectl::new(matches.map(|matches| arguments::for_kubectl(&matches)).unwrap_or_default());

    let candidates = match flag {
        _ if before.iter().any(|word| word == "--") => Vec::new(),
        Some(flag) if flag.get_id() == "kubeconfig" => return OFFER_FILES.to_owned(),
        Some(flag) => values(&kubectl, flag),
        None if typed.starts_with('-') => {
            let flags = command.get_arguments().filter(|flag| !flag.is_hide_set());
            flags.filter_map(|flag| Some(format!("--{}\t{}", flag.get_long()?, flag.get_help()?))).collect()
        }
        None if subcommand.is_some() => names(&kubectl, &["get", KINDS]),
        None => grammar.get_subcommands().filter_map(|it| Some(format!("{it}\t{}", it.get_about()?))).collect(),
    };
    candidates.into_iter().filter(|it| it.starts_with(typed)).map(|it| it + "\n").collect::<String>() + OFFER_NO_FILES
}

fn flag_with_value<'a>(command: &'a Command, word: &str) -> Option<&'a Arg> {
    let mut flags = command.get_arguments().filter(|it| it.get_action().takes_values() && !it.is_require_equals_set());
    flags.find(|flag| {
        flag.get_long().is_some_and(|long| word == format!("--{long}"))
            || flag.get_short().is_some_and(|short| word == format!("-{short}"))
    })
}

fn values(kubectl: &Kubectl, flag: &Arg) -> Vec<String> {
    match flag.get_id().as_str() {
        "namespace" => names(kubectl, &["get", "namespaces"]),
        "context" => names(kubectl, &["config", "get-contexts"]),
        "pod" => names(kubectl, &["get", "pods", "--selector=keyfleet.io/shard"]),
        "to" => names(kubectl, &["get", "pods", "--selector=keyfleet.io/role=replica"]),
        "claim" => names(kubectl, &["get", "persistentvolumeclaims"]),
        _ => flag.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
    }
}

/// A shell has no place for an error, so a failure offers nothing.
fn names(kubectl: &Kubectl, arguments: &[&str]) -> Vec<String> {
    let listed = kubectl.run(&[arguments, &["--output=name", "--request-timeout=5s"]].concat(), "").unwrap_or_default();
    let kind = |line: &str| line.find('/').filter(|_| arguments[0] == "get").map_or(0, |slash| slash + 1);
    listed.lines().map(|line| line[kind(line)..].to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered(line: &str) -> Vec<String> {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        answer(&words).lines().map(|line| line.split('\t').next().unwrap().to_owned()).collect()
    }

    #[test]
    fn commands_flags_and_fixed_values_are_offered() {
        assert_eq!(offered("fa"), ["failover", ":4"]);
        assert_eq!(offered("-n shop st"), ["status", ":4"]);
        assert_eq!(offered("status --w"), ["--watch", ":4"]);
        assert_eq!(offered("keys --na"), ["--namespace", ":4"]);
        assert_eq!(offered("status -o "), ["table", "json", ":4"]);
        assert_eq!(offered("status --output=j"), ["json", ":4"]);
        assert_eq!(offered("status --kubeconfig "), [":0"]);
        assert_eq!(offered("cli -- GET "), [":4"]);
    }
}
