//! What the operator reports about a resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{BackupSummary, BootstrapStatus};

/// What the operator last saw.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The `metadata.generation` that this status describes.
    #[serde(default = "never_observed")]
    pub observed_generation: i64,

    /// `Ready`, `Available`, `Reconciling` and `Stalled`, and `BackedUp` once a backup has ended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// Each shard, in order. A RedisSentinel has one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shards: Vec<ShardStatus>,

    /// What an autoscaler counts: the shards that have slots, or a RedisSentinel's replicas in sync.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub scale: u32,

    /// The labels of the pods that an autoscaler measures: one pod for each that `scale` counts.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub selector: String,

    /// How many slots must still move before they are spread evenly.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub slots_to_move: u32,

    /// How many nodes should run now, sentinels included.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub nodes: u32,

    /// How many of those are ready, and were started from the current spec. It shows how far a roll is.
    #[serde(default)]
    #[schemars(extend("format" = "int32"))]
    pub updated_nodes: u32,

    /// The directives that `config` sets. One that was removed stays until every node has its default again.
    #[serde(default)]
    pub directives: Vec<String>,

    /// When the last password that has been replaced stops working.
    pub old_passwords_expire_time: Option<String>,

    /// When the nodes' certificate expires.
    pub certificate_expire_time: Option<String>,

    /// How backups stand.
    pub backup: Option<BackupSummary>,

    /// How far the restore or import is.
    pub bootstrap: Option<BootstrapStatus>,
}

/// GitOps tools count a resource with no `observedGeneration` as healthy.
pub(crate) fn never_observed() -> i64 {
    -1
}

impl Default for Status {
    fn default() -> Self {
        Self {
            observed_generation: never_observed(),
            conditions: Vec::new(),
            shards: Vec::new(),
            scale: 0,
            selector: String::new(),
            slots_to_move: 0,
            nodes: 0,
            updated_nodes: 0,
            directives: Vec::new(),
            old_passwords_expire_time: None,
            certificate_expire_time: None,
            backup: None,
            bootstrap: None,
        }
    }
}

impl Status {
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|each| each.kind == kind)
    }

    pub fn is(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|it| it.status == "True")
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// The condition's name.
    #[serde(rename = "type")]
    pub kind: String,
    /// `True` or `False`.
    pub status: String,
    /// The cause in one word, for programs.
    pub reason: String,
    /// The cause in full, for people.
    pub message: String,
    /// The `metadata.generation` that this condition describes.
    pub observed_generation: i64,
    /// When `status` last changed.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ShardStatus {
    /// The pod that leads the shard. Absent while none does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,

    /// The pods that are in sync with the primary.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replicas: Vec<String>,

    /// The shard's slots, such as `0-5460`. While it has no primary, those that it last had.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub slots: String,
}
