//! The RedisSentinel resource. Doc comments on fields are published in the CRD and the reference.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::validate::{self, rule};
use crate::{Common, MAX_REPLICAS, Status};

pub const MAX_SENTINELS: u32 = 9;
pub(crate) const MAX_MASTER_NAME_CHARS: usize = 128;
/// For both timeouts: from a tenth of a second to a day.
pub(crate) const MIN_MILLISECONDS: u32 = 100;
pub(crate) const MAX_MILLISECONDS: u32 = 86_400_000;

/// The primary, replicas and sentinels to run. Every field has a default.
#[derive(CustomResource, Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "keyfleet.io",
    version = "v1",
    kind = "RedisSentinel",
    namespaced,
    category = "keyfleet",
    doc = "A Redis-compatible primary with replicas, and sentinels that fail it over.",
    status = "Status",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.scale",
        label_selector_path = ".status.selector"
    ),
    printcolumn = r#"{"name":"Replicas","type":"integer","jsonPath":".spec.replicas"}"#,
    printcolumn = r#"{"name":"Primary","type":"string","jsonPath":".status.shards[0].primary"}"#,
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name":"Status","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = validate::common_rules()))]
pub struct RedisSentinelSpec {
    /// How many replicas the primary has. `kubectl scale` and autoscalers set this.
    #[serde(default = "default_replicas")]
    #[schemars(range(min = 0, max = MAX_REPLICAS), extend("format" = "int32"))]
    pub replicas: u32,

    /// The sentinels, and how they judge the primary.
    #[serde(default)]
    pub sentinel: Sentinels,

    #[serde(flatten)]
    pub common: Common,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("!has(self.quorum) || self.quorum <= self.count", validate::QUORUM_FITS, Some(".quorum"))
]))]
pub struct Sentinels {
    /// How many sentinels run.
    #[schemars(range(min = 1, max = MAX_SENTINELS), extend("format" = "int32"))]
    pub count: u32,

    /// The name by which clients ask the sentinels for the primary.
    #[schemars(length(max = MAX_MASTER_NAME_CHARS), pattern(r"^[-._A-Za-z0-9]+$"))]
    #[schemars(extend("x-kubernetes-validations" = [rule("self == oldSelf", validate::FIXED, None)]))]
    pub master_name: String,

    /// How many sentinels must find the primary down before it is replaced. Left out, it is a majority.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_SENTINELS), extend("format" = "int32"))]
    pub quorum: Option<u32>,

    /// For how long a node may be silent before a sentinel finds it down.
    #[schemars(range(min = MIN_MILLISECONDS, max = MAX_MILLISECONDS), extend("format" = "int32"))]
    pub down_after_milliseconds: u32,

    /// How many milliseconds a failover may take before it is given up.
    #[schemars(range(min = MIN_MILLISECONDS, max = MAX_MILLISECONDS), extend("format" = "int32"))]
    pub failover_timeout: u32,

    /// How many replicas are pointed at a new primary at once.
    #[schemars(range(min = 1, max = MAX_REPLICAS), extend("format" = "int32"))]
    pub parallel_syncs: u32,
}

impl Sentinels {
    pub fn quorum(&self) -> u32 {
        self.quorum.unwrap_or(self.count / 2 + 1)
    }
}

impl Default for Sentinels {
    fn default() -> Self {
        Self {
            count: 3,
            master_name: "mymaster".to_owned(),
            quorum: None,
            down_after_milliseconds: 5000,
            failover_timeout: 30_000,
            parallel_syncs: 1,
        }
    }
}

fn default_replicas() -> u32 {
    2
}
