//! Every resource that the documentation or `deploy` shows goes to the real API server as a dry run.

use std::fs;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::tools::{attempt, install_once, run};

/// A block that shows only a `spec` is of a RedisCluster, unless it has a field that only the others have.
fn resources_in(yaml: &str) -> Vec<Value> {
    let documents = serde_yaml::Deserializer::from_str(yaml).map(|it| Value::deserialize(it).expect(yaml));
    let complete = |mut document: Value| {
        if document["kind"].is_null() && document["spec"].is_object() {
            let own = [("sentinel", "RedisSentinel"), ("resourceName", "RedisBackup")];
            let kind = own.iter().find(|it| !document["spec"][it.0].is_null()).map_or("RedisCluster", |it| it.1);
            document = json!({"apiVersion": "keyfleet.io/v1", "kind": kind, "metadata": {"name": "a"}, "spec": document["spec"]});
        }
        document["kind"].as_str().is_some_and(|kind| kind.starts_with("Redis")).then_some(document)
    };
    documents.filter_map(complete).collect()
}

fn files_in(folder: &str) -> Vec<String> {
    let names = fs::read_dir(format!("../{folder}")).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    names.map(|name| format!("{folder}/{name}")).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_manifest_in_the_docs_and_examples_is_accepted_by_the_crds() {
    install_once();
    let read = |path: &str| fs::read_to_string(format!("../{path}")).unwrap();
    let mut found = Vec::new();
    for page in files_in("docs").into_iter().chain(["README.md".to_owned()]).filter(|it| it.ends_with(".md")) {
        let text = read(&page);
        let blocks = text.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
        found.push((page, blocks.flat_map(resources_in).collect::<Vec<_>>()));
    }
    assert!(found.iter().any(|(_, resources)| !resources.is_empty()));
    found.extend(files_in("deploy/examples").into_iter().map(|file| (file.clone(), resources_in(&read(&file)))));
    let built = |folder: String| (folder.clone(), resources_in(&run(&format!("kubectl kustomize {folder}"))));
    found.extend(files_in("deploy/gitops/fleet").into_iter().map(built));

    found.retain(|(_, resources)| !resources.is_empty());
    for (source, resources) in &mut found {
        resources.iter_mut().for_each(|resource| resource["metadata"]["namespace"] = json!("default"));
        let list = json!({"apiVersion": "v1", "kind": "List", "items": resources}).to_string();
        let sent = attempt("kubectl", &["create", "--dry-run=server", "--validate=strict", "-f", "-"], &list);
        sent.unwrap_or_else(|error| panic!("{source}: {error}"));
    }
    println!("{} manifests are accepted", found.iter().map(|(_, resources)| resources.len()).sum::<usize>());
}
