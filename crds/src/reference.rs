//! Renders the CRDs as the API reference.

use serde_json::Value;

use crate::{Kind, OWNED_DIRECTIVES};

const TABLE_HEAD: &str = "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";

pub(crate) fn render(crds: &[Value; 2], backup: &Value) -> String {
    let schemas = crds.each_ref().map(|crd| &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    let mut page = "# API reference\n\n<!-- Generated from crds/src by `make generate`. -->\n\n\
                    Every kind has `apiVersion: keyfleet.io/v1`.\n"
        .to_owned();
    for (kind, schema) in Kind::ALL.into_iter().zip(schemas) {
        page += &format!("\n## {kind:?}\n\n{}\n\n", text(&schema["description"]));
        for rule in rules(schema) {
            page += &format!("- {}.\n", text(&rule["message"]));
        }
        page += &format!("\n{TABLE_HEAD}");
        rows(&schema["properties"]["spec"], "", &|name| kind.own_fields().contains(&name), &mut page);
    }
    for (section, heading) in [("spec", "The rest of `spec`, in both kinds"), ("status", "`status`")] {
        page += &format!("\n## {heading}\n\n{TABLE_HEAD}");
        let is_common = |name: &str| section == "status" || !Kind::ALL[0].own_fields().contains(&name);
        rows(&schemas[0]["properties"][section], "", &is_common, &mut page);
    }
    let backup = &backup["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    page +=
        &format!("\n## RedisBackup\n\n{} Its `spec` cannot be changed.\n\n{TABLE_HEAD}", text(&backup["description"]));
    rows(&backup["properties"]["spec"], "", &|_| true, &mut page);
    rows(&backup["properties"]["status"], "status.", &|_| true, &mut page);
    let owned: Vec<_> = OWNED_DIRECTIVES.iter().map(|name| format!("`{name}`")).collect();
    page + &format!("\n## Directives that `config` may not set\n\n{}.\n", owned.join(", "))
}

fn rows(object: &Value, prefix: &str, is_shown: &dyn Fn(&str) -> bool, page: &mut String) {
    for (name, field) in object["properties"].as_object().into_iter().flatten().filter(|(name, _)| is_shown(name)) {
        let mut meaning = text(&field["description"]).to_owned();
        if let (Some(min), Some(max)) = (field["minimum"].as_f64(), field["maximum"].as_f64()) {
            meaning += &format!(" From {min} to {max}.");
        }
        let own = rules(field).filter(|rule| rule["fieldPath"].is_null());
        let inherited = rules(object).filter(|rule| rule["fieldPath"] == format!(".{name}"));
        for message in own.chain(inherited).map(|rule| text(&rule["message"])) {
            meaning += &format!(" It {message}.");
        }
        let required = object["required"].as_array().is_some_and(|all| all.contains(&name.as_str().into()));
        let default = match &field["default"] {
            Value::Null if required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            value => format!("`{value}`"),
        };
        *page += &format!("| `{prefix}{name}` | {} | {default} | {meaning} |\n", kind(field));
        rows(field, &format!("{prefix}{name}."), &|_| true, page);
        rows(&field["items"], &format!("{prefix}{name}[]."), &|_| true, page);
    }
}

fn kind(field: &Value) -> String {
    match text(&field["type"]) {
        "array" => format!("list of {}s", kind(&field["items"])),
        "object" if field["additionalProperties"].is_object() => "map".to_owned(),
        other => other.to_owned(),
    }
}

fn rules(schema: &Value) -> impl Iterator<Item = &Value> {
    schema["x-kubernetes-validations"].as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
