//! Lays one manifest over another, much as `kubectl patch` does.

use serde_json::{Map, Value};

/// The fields that identify an item of a list. A volume can be mounted twice, so its path comes first.
const ITEM_KEYS: [&str; 2] = ["mountPath", "name"];

/// Maps merge by key, and null removes one. Lists of named items merge by name; other lists are replaced.
pub fn merge(base: &mut Value, overlay: &Value) {
    match (base, overlay) {
        (Value::Object(base), Value::Object(overlay)) => {
            for (name, value) in overlay {
                match value {
                    Value::Null => drop(base.remove(name)),
                    _ => merge(base.entry(name).or_insert(Value::Null), value),
                }
            }
        }
        (base, Value::Object(_)) => {
            *base = Value::Object(Map::new());
            merge(base, overlay);
        }
        (Value::Array(base), Value::Array(overlay)) if base.iter().all(|item| identity(item).is_some()) => {
            for item in overlay {
                match base.iter_mut().find(|each| identity(item).is_some() && identity(each) == identity(item)) {
                    Some(same) => merge(same, item),
                    None => base.push(item.clone()),
                }
            }
        }
        (base, overlay) => *base = overlay.clone(),
    }
}

fn identity(item: &Value) -> Option<&Value> {
    ITEM_KEYS.iter().find_map(|key| item.get(key))
}
