//! The RedisCluster resource. Doc comments on fields are published in the CRD and the reference.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::parts::{self, Auth, Resources, Scalar, Storage};
use crate::status::RedisClusterStatus;
use crate::validate::{self, rule};

/// A StatefulSet's name must fit in 52 characters, and ours end in `-` and up to three digits.
pub const MAX_NAME_CHARS: usize = 48;
pub const MAX_SHARDS: u32 = 256;
pub const MAX_REPLICAS: u32 = 9;

/// The cluster to run. Every field has a default.
#[derive(CustomResource, Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "keyfleet.io",
    version = "v1",
    kind = "RedisCluster",
    namespaced,
    category = "keyfleet",
    doc = "A sharded, replicated, Redis-compatible data store.",
    status = "RedisClusterStatus",
    printcolumn = r#"{"name":"Shards","type":"integer","jsonPath":".spec.shards"}"#,
    printcolumn = r#"{"name":"Replicas","type":"integer","jsonPath":".spec.replicas"}"#,
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name":"Status","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("has(self.storage) == has(oldSelf.storage)", validate::STORAGE_IS_FIXED, Some(".storage"))
]))]
pub struct RedisClusterSpec {
    /// How many primaries share the 16,384 slots.
    #[serde(default = "default_shards")]
    #[schemars(range(min = 1, max = MAX_SHARDS), extend("format" = "int32"))]
    #[schemars(extend("x-kubernetes-validations" = [
        rule("self == oldSelf", validate::SHARDS_ARE_FIXED, None)
    ]))]
    pub shards: u32,

    /// How many replicas each shard has beside its primary.
    #[serde(default = "default_replicas")]
    #[schemars(range(min = 0, max = MAX_REPLICAS), extend("format" = "int32"))]
    pub replicas: u32,

    /// The node's image. Left out, it is the one that the operator was installed with.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,

    /// CPU and memory for each node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// A volume for each node, which holds its append-only file. Left out, data lives in memory only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,

    /// Directives for every node, with values as `CONFIG SET` takes them. Quote `"yes"` and `"no"`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "parts::config_schema")]
    pub config: BTreeMap<String, Scalar>,

    /// The password that clients give. Left out, one is generated in the Secret `NAME-auth`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,

    /// A pod template merged over the operator's own: labels, tolerations, affinity, sidecars.
    /// The node's container is named `node`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "parts::any_object_schema")]
    pub pod_template: Map<String, Value>,

    /// Stops every action of the operator. Status stays true, and nodes still fail over.
    #[serde(default)]
    pub paused: bool,
}

fn default_shards() -> u32 {
    3
}

fn default_replicas() -> u32 {
    1
}

impl Default for RedisClusterSpec {
    fn default() -> Self {
        Self {
            shards: default_shards(),
            replicas: default_replicas(),
            image: None,
            resources: None,
            storage: None,
            config: BTreeMap::new(),
            auth: None,
            pod_template: Map::new(),
            paused: false,
        }
    }
}
