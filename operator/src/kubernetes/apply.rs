//! Writes an object only when it differs from what is there, and never one that is someone else's.

use keyfleet_planner::{Finding, Reason};
use kube::api::{DeleteParams, DynamicObject, ObjectMeta, Patch, PatchParams, Preconditions};
use kube::{Api, Client};
use serde_json::{Value, json};

use super::objects::{Kind, Object, Owner, labels};

/// Fields that hold quantities, which the API server respells. Their edits show in the fingerprint.
const RESPELLED: [&str; 4] = ["resources", "sizeLimit", "divisor", "overhead"];

pub(super) fn is_current(object: &Object, live: Option<&DynamicObject>) -> bool {
    // The items of a list come without their kind.
    let mut fields =
        object.manifest.as_object().into_iter().flatten().filter(|(name, _)| *name != "apiVersion" && *name != "kind");
    live.map(|live| json!(live)).is_some_and(|live| fields.all(|(name, wanted)| contains(&live[name], wanted)))
}

/// Whether `live` has everything in `wanted`. What the API server and others add is no difference.
fn contains(live: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => {
            let mut compared = fields.iter().filter(|(name, _)| !RESPELLED.contains(&name.as_str()));
            compared.all(|(name, value)| contains(&live[name], value))
        }
        Value::Array(items) => {
            items.iter().all(|item| live.as_array().is_some_and(|all| all.iter().any(|each| contains(each, item))))
        }
        // The API server leaves out zero values.
        _ => live == wanted || (live.is_null() && (wanted == false || wanted == 0 || wanted == "")),
    }
}

/// Says whether the write changed anything. It does not when a webhook undoes part of it each time.
///
/// `cached` is the object as the cache has it. The cache holds only what the operator labelled.
pub(super) async fn apply(
    client: &Client,
    owner: &Owner,
    object: &Object,
    cached: Option<&DynamicObject>,
) -> Result<bool, Finding> {
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), &owner.namespace, &object.kind.resource());
    let what = object.to_string();
    let existing = match cached {
        Some(live) => Some(live.metadata.clone()),
        None => api.get_opt(&object.name).await.map_err(|error| failure(&what, &error))?.map(|live| live.metadata),
    };
    if let Some(existing) = &existing {
        check_ownership(owner, &what, existing)?;
    }
    let parameters = PatchParams::apply(labels::MANAGER).force();
    let written = api.patch(&object.name, &parameters, &Patch::Apply(&object.manifest)).await;
    let version = written.map_err(|error| failure(&what, &error))?.metadata.resource_version;
    Ok(version != existing.and_then(|existing| existing.resource_version))
}

/// Deletes the object only if it is still as the cache had it.
pub(super) async fn delete(client: &Client, kind: Kind, cached: &ObjectMeta) -> Result<(), Finding> {
    let (namespace, name) =
        (cached.namespace.as_deref().unwrap_or_default(), cached.name.as_deref().unwrap_or_default());
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &kind.resource());
    let unchanged = Preconditions { uid: cached.uid.clone(), resource_version: cached.resource_version.clone() };
    match api.delete(name, &DeleteParams::background().preconditions(unchanged)).await {
        // It has gone or changed, and either starts another pass.
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
        outcome => outcome.map(drop).map_err(|error| failure(&format!("the deletion of {kind:?} {name}"), &error)),
    }
}

/// An object is ours if the resource owns it, or if it was orphaned with our labels still on.
pub(super) fn check_ownership(owner: &Owner, what: &str, existing: &ObjectMeta) -> Result<(), Finding> {
    let label = |key| existing.labels.as_ref().and_then(|labels| labels.get(key)).map(String::as_str);
    let has_our_labels = label(labels::NAME) == Some(&owner.name) && label(labels::MANAGED_BY) == Some(labels::MANAGER);
    let owners = existing.owner_references.as_deref().unwrap_or_default();
    match owners.iter().find(|each| each.controller == Some(true)) {
        Some(controller) if controller.uid == owner.uid => Ok(()),
        Some(controller) if controller.kind == owner.kind && controller.name == owner.name => {
            Err(Reason::Settling.because(format!("{what} of an earlier resource of this name is being deleted")))
        }
        None if has_our_labels => Ok(()),
        _ => Err(Reason::NameTaken.because(format!(
            "{what} exists and is not this resource's; remove it, or give the resource another name"
        ))),
    }
}

/// Tells a refusal, which will be the same next time, from a passing failure.
pub(super) fn failure(what: &str, error: &kube::Error) -> Finding {
    match error {
        // Server-side apply reports an unknown field as an internal error.
        kube::Error::Api(status)
            if matches!(status.code, 400 | 403 | 422) || status.message.contains("typed patch") =>
        {
            Reason::Refused.because(format!("the API server refused {what}: {}", status.message))
        }
        _ => Reason::Settling.because(format!("a request for {what} failed: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_from_a_list_is_current_though_it_has_no_kind() {
        let listed = json!({"metadata": {"name": "a"}, "data": {"k": "v"}});
        let mut manifest = listed.clone();
        (manifest["apiVersion"], manifest["kind"]) = ("v1".into(), "ConfigMap".into());
        let object = Object { kind: Kind::ConfigMap, name: "a".into(), manifest };
        assert!(is_current(&object, Some(&serde_json::from_value(listed).unwrap())));
    }

    #[test]
    fn defaults_and_respellings_are_no_difference_but_an_edit_is() {
        let wanted =
            json!({"replicas": 2, "paused": false, "containers": [{"name": "a", "resources": {"cpu": "0.5"}}]});
        let live = |replicas, name| {
            let containers = json!([{"name": "injected"}, {"name": name, "tty": true, "resources": {"cpu": "500m"}}]);
            json!({"replicas": replicas, "history": 10, "containers": containers})
        };
        assert!(contains(&live(2, "a"), &wanted));
        assert!(!contains(&live(0, "a"), &wanted));
        assert!(!contains(&live(2, "b"), &wanted));
    }
}
