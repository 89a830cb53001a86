//! The StatefulSet of a shard.

use keyfleet_crds::Storage;
use serde_json::{Value, json};

use super::{DATA_VOLUME, Kind, Object, Owner, labels};

pub(super) fn for_shard(owner: &Owner, shard: u32, size: u32, template: Value, storage: Option<&Storage>) -> Object {
    let labels = labels::of_shard(&owner.name, shard);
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
    owner.object(Kind::StatefulSet, owner.shard_name(shard), json!({"metadata": {"labels": labels}, "spec": spec}))
}
