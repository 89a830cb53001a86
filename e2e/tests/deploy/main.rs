//! The chart and the files in `deploy`, as far as they can be tested without Kubernetes. `make test-deploy` runs it.

mod chart;
mod compose;
mod gitops;

use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

/// Cargo runs tests in the package's folder.
const ROOT: &str = "..";

/// The documents that a command prints, or its errors.
fn render(line: &str) -> Result<Vec<Value>, String> {
    let words: Vec<_> = line.split_whitespace().collect();
    let output = Command::new(words[0]).args(&words[1..]).current_dir(ROOT).output().expect(words[0]);
    match output.status.success() {
        true => Ok(documents(&String::from_utf8(output.stdout).unwrap())),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

fn read(path: &str) -> Vec<Value> {
    documents(&std::fs::read_to_string(format!("{ROOT}/{path}")).unwrap())
}

fn documents(text: &str) -> Vec<Value> {
    let parse = |document| {
        let mut value = serde_yaml::Value::deserialize(document).unwrap();
        value.apply_merge().unwrap();
        serde_json::to_value(value).unwrap()
    };
    serde_yaml::Deserializer::from_str(text).map(parse).filter(|it| !it.is_null()).collect()
}

fn of_kind<'a>(documents: &'a [Value], kind: &str) -> Vec<&'a Value> {
    documents.iter().filter(|it| it["kind"] == kind).collect()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}
