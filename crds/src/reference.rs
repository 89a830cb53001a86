//! Renders a CRD as the API reference.

use serde_json::Value;

use crate::OWNED_DIRECTIVES;

pub(crate) fn render(crd: &Value) -> String {
    let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let mut page = format!(
        "# API reference\n\n<!-- Generated from crds/src by `make generate`. -->\n\n\
         ## {}\n\n`apiVersion: keyfleet.io/v1`. {}\n\n",
        text(&crd["spec"]["names"]["kind"]),
        text(&schema["description"]),
    );
    for rule in rules(schema) {
        page += &format!("- {}.\n", text(&rule["message"]));
    }
    for section in ["spec", "status"] {
        page += &format!("\n### {section}\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n");
        rows(&schema["properties"][section], "", &mut page);
    }
    let owned: Vec<_> = OWNED_DIRECTIVES.iter().map(|name| format!("`{name}`")).collect();
    page + &format!("\n### Directives that `config` may not set\n\n{}.\n", owned.join(", "))
}

fn rows(object: &Value, prefix: &str, page: &mut String) {
    for (name, field) in object["properties"].as_object().into_iter().flatten() {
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
            Value::Null => String::new(),
            value => format!("`{value}`"),
        };
        *page += &format!("| `{prefix}{name}` | {} | {default} | {meaning} |\n", kind(field));
        rows(field, &format!("{prefix}{name}."), page);
        rows(&field["items"], &format!("{prefix}{name}[]."), page);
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
