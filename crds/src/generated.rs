//! The files that are made from the types. `make generate` writes them.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{Kind, RedisBackup, reference, validate, yaml};

/// Each generated file's path from the repository's root, and its content.
pub fn files() -> Vec<(String, String)> {
    let (crds, backup) = (Kind::ALL.map(crd), backup_crd());
    let mut files = vec![("docs/api.md".to_owned(), reference::render(&crds, &backup))];
    for crd in crds.iter().chain([&backup]) {
        let plural = crd["spec"]["names"]["plural"].as_str().unwrap_or_default();
        let manifest = format!("# Generated from crds/src by `make generate`.\n{}", yaml::to_string(crd));
        let copy = |folder| (format!("{folder}/{plural}.yaml"), manifest.clone());
        files.extend(["crds", "charts/keyfleet/files"].map(copy));
    }
    files
}

fn crd(kind: Kind) -> Value {
    let mut crd = kind.crd();
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["x-kubernetes-validations"] = validate::name_rules(kind);
    // A name alone is a whole resource, and it has a status before the operator sees it.
    schema["properties"]["spec"]["default"] = json!({});
    schema["properties"]["status"]["default"] = json!({});
    if let Some(root) = schema.as_object_mut() {
        root.remove("required");
    }
    tidy(schema);
    crd
}

fn backup_crd() -> Value {
    let mut crd = json!(RedisBackup::crd());
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["properties"]["status"]["default"] = json!({});
    tidy(schema);
    crd
}

/// Drops `nullable`, so that the API server treats a null as a field left out, and joins the lines
/// of doc comments.
fn tidy(schema: &mut Value) {
    let Some(fields) = schema.as_object_mut() else {
        return;
    };
    fields.remove("nullable");
    if let Some(Value::String(description)) = fields.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    fields.values_mut().for_each(tidy);
}
