//! The pod of a mover. It has no token, and mounts only what its task needs.

use keyfleet_crds::Common;
use keyfleet_mover::Work;
use serde_json::{Value, json};

use super::merge::merge;
use super::{Owner, labels, pod};
use crate::access::OPERATOR_PASSWORD_KEY;
use crate::mover::{NODES_DIR, PORT, SECRET_DIR, VOLUME_DIR};
use crate::node_config;
use crate::transfer::Order;

pub const CONTAINER: &str = "mover";
/// Time to remove what an unfinished task has written.
const GRACE_SECONDS: u32 = 10;
/// Enough for a backup's parts. A restore holds its largest value too, which fits in a node.
const MIN_MEMORY_LIMIT: u64 = 256 << 20;
/// What a pod needs in order to run where the nodes do.
const INHERITED: [&str; 5] =
    ["imagePullSecrets", "nodeSelector", "priorityClassName", "securityContext", "tolerations"];

pub fn manifest(owner: &Owner, common: &Common, name: &str, image: &str, order: &Order) -> Value {
    let files = [OPERATOR_PASSWORD_KEY].into_iter().chain(pod::certificate_keys(common));
    let items: Vec<_> = files.map(|key| json!({"key": key, "path": key})).collect();
    let is_backup = matches!(order.task.work, Work::Backup { .. });
    let secret = |name: &str| json!({"secretName": name, "defaultMode": 0o440});
    let mut own = secret(&owner.nodes_name());
    own["items"] = items.into();
    let mut sources = vec![("nodes", NODES_DIR, "secret", own)];
    sources.extend(order.secret_name.as_ref().map(|name| ("secret", SECRET_DIR, "secret", secret(name))));
    let claim = |name| ("backup", VOLUME_DIR, "persistentVolumeClaim", json!({"claimName": name}));
    sources.extend(order.claim_name.as_ref().map(claim));
    let mount = |(name, path, ..): &(&str, &str, _, _)| json!({"name": name, "mountPath": path, "readOnly": !(is_backup && *path == VOLUME_DIR)});
    let mut resources = json!({"requests": {"cpu": "50m", "memory": "64Mi"}});
    if let Some(limit) = node_config::memory_limit(common) {
        resources["limits"]["memory"] = limit.max(MIN_MEMORY_LIMIT).to_string().into();
    }
    if common.resources.iter().any(|resources| resources.limits.contains_key("cpu")) {
        resources["limits"]["cpu"] = "1".into();
    }
    let mut spec = json!({
        "containers": [{
            "name": CONTAINER,
            "image": image,
            // The kubelet would read `$(NAME)` in a user's URL as a variable.
            "args": ["move", json!(order.task).to_string().replace('$', "$$")],
            "ports": [{"name": "report", "containerPort": PORT}],
            "resources": resources,
            "volumeMounts": sources.iter().map(mount).collect::<Vec<_>>(),
            "securityContext": pod::container_security(),
        }],
        "volumes": sources.iter().map(|(name, _, kind, source)| json!({"name": name, *kind: source})).collect::<Vec<_>>(),
        "restartPolicy": "Never",
        "securityContext": pod::pod_security(),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
    });
    let template = common.pod_template.get("spec").unwrap_or(&Value::Null);
    for field in INHERITED.into_iter().filter(|field| !template[field].is_null()) {
        merge(&mut spec, &json!({field: template[field]}));
    }
    // Not the nodes' labels, which would put it behind their Services.
    let mut metadata = json!(owner.metadata(name));
    metadata["labels"] = json!({labels::MOVER_OF: owner.name, labels::MANAGED_BY: labels::MANAGER});
    metadata["annotations"] = json!({labels::FINGERPRINT: order.tag});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
}
