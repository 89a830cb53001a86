//! The files that are made from the types. `make generate` writes them.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{RedisCluster, reference, validate, yaml};

/// Each generated file's path from the repository's root, and its content.
pub fn files() -> [(&'static str, String); 3] {
    let crd = redis_cluster_crd();
    let manifest = format!("# Generated from crds/src by `make generate`.\n{}", yaml::to_string(&crd));
    [
        ("crds/redisclusters.yaml", manifest.clone()),
        ("charts/keyfleet/files/redisclusters.yaml", manifest),
        ("docs/api.md", reference::render(&crd)),
    ]
}

fn redis_cluster_crd() -> Value {
    let mut crd = json!(RedisCluster::crd());
    let schema = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    schema["x-kubernetes-validations"] = validate::name_rules();
    // A name alone is a whole resource, and it has a status before the operator sees it.
    schema["properties"]["spec"]["default"] = json!({});
    schema["properties"]["status"]["default"] = json!({});
    if let Some(root) = schema.as_object_mut() {
        root.remove("required");
    }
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
