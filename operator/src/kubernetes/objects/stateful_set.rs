//! The StatefulSet of a group, and its disruption budget.

use keyfleet_crds::Storage;
use keyfleet_planner::model::Group;
use serde_json::{Value, json};

use super::{DATA_VOLUME, Kind, Object, Owner, labels};

pub(super) fn for_group(owner: &Owner, group: Group, size: u32, template: Value, storage: Option<&Storage>) -> Object {
    let labels = labels::of_group(&owner.name, group);
    let mut spec = json!({
        "replicas": size,
        "serviceName": owner.nodes_name(),
        "selector": {"matchLabels": labels},
        "podManagementPolicy": "Parallel",
        // Only the operator knows which pod is safe to restart next.
        "updateStrategy": {"type": "OnDelete"},
        "template": template,
    });
    if let Some(storage) = storage {
        let mut claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": storage.size}}});
        if let Some(class) = &storage.storage_class_name {
            claim["storageClassName"] = class.as_str().into();
        }
        spec["volumeClaimTemplates"] = json!([{"metadata": {"name": DATA_VOLUME}, "spec": claim}]);
    }
    owner.object(Kind::StatefulSet, owner.group_name(group), json!({"metadata": {"labels": labels}, "spec": spec}))
}

/// A replica is ready only while it is in sync, so a drain takes a second copy only once the first is back.
pub(super) fn budget(owner: &Owner, group: Group) -> Object {
    let labels = labels::of_group(&owner.name, group);
    let spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": labels}});
    owner.object(Kind::Budget, owner.group_name(group), json!({"metadata": {"labels": labels}, "spec": spec}))
}
