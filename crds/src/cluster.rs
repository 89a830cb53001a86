//! The RedisCluster resource. Doc comments on fields are published in the CRD and the reference.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::validate;
use crate::{Common, Status};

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
    status = "Status",
    scale(
        spec_replicas_path = ".spec.shards",
        status_replicas_path = ".status.scale",
        label_selector_path = ".status.selector"
    ),
    printcolumn = r#"{"name":"Shards","type":"integer","jsonPath":".spec.shards"}"#,
    printcolumn = r#"{"name":"Replicas","type":"integer","jsonPath":".spec.replicas"}"#,
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name":"Status","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = validate::common_rules()))]
pub struct RedisClusterSpec {
    /// How many primaries share the 16,384 slots. `kubectl scale` and autoscalers set this.
    #[serde(default = "default_shards")]
    #[schemars(range(min = 1, max = MAX_SHARDS), extend("format" = "int32"))]
    pub shards: u32,

    /// How many replicas each shard has beside its primary.
    #[serde(default = "default_replicas")]
    #[schemars(range(min = 0, max = MAX_REPLICAS), extend("format" = "int32"))]
    pub replicas: u32,

    #[serde(flatten)]
    pub common: Common,
}

fn default_shards() -> u32 {
    3
}

fn default_replicas() -> u32 {
    1
}
