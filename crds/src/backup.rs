//! The RedisBackup resource, and the parts of a resource that are about its backups.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Condition;
use crate::parts::OBJECT_NAME;
use crate::status::never_observed;
use crate::validate::{FIXED, rule};

pub(crate) const MAX_KEPT: u32 = 1000;
const MAX_URL_CHARS: usize = 1024;

/// Where files are, and what opens the way to them.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    /// `s3://BUCKET/PATH`, `gs://BUCKET/PATH`, `az://CONTAINER/PATH`, or `file:///PATH` within the volume `claimName`.
    #[schemars(length(max = MAX_URL_CHARS))]
    pub url: String,

    /// A Secret with the bucket's credentials, and its endpoint if that is not the cloud's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// The PersistentVolumeClaim of a file URL.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When to take one, as a cron line in UTC, such as `0 3 * * *`. Left out, only a RedisBackup takes one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub schedule: Option<String>,

    /// How many scheduled backups stay.
    #[serde(default = "default_kept")]
    #[schemars(range(min = 1, max = MAX_KEPT), extend("format" = "int32"))]
    pub keep: u32,

    /// `s3://BUCKET/PATH`, `gs://BUCKET/PATH`, `az://CONTAINER/PATH`, or `file:///PATH` within the volume `claimName`.
    #[schemars(length(max = MAX_URL_CHARS))]
    pub url: String,

    /// A Secret with the bucket's credentials, and its endpoint if that is not the cloud's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// The PersistentVolumeClaim of a file URL.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: Option<String>,
}

fn default_kept() -> u32 {
    7
}

impl Backup {
    pub fn location(&self) -> Location {
        Location { url: self.url.clone(), secret_name: self.secret_name.clone(), claim_name: self.claim_name.clone() }
    }
}

/// What to back up, and where to.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "keyfleet.io",
    version = "v1",
    kind = "RedisBackup",
    namespaced,
    category = "keyfleet",
    doc = "One backup of a RedisCluster or RedisSentinel, taken as soon as it can be. Deleting it leaves the files.",
    status = "BackupStatus",
    printcolumn = r#"{"name":"Resource","type":"string","jsonPath":".spec.resourceName"}"#,
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"Bytes","type":"integer","jsonPath":".status.bytes"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule("self == oldSelf", FIXED, None)]))]
pub struct RedisBackupSpec {
    /// The RedisCluster or RedisSentinel, in the same namespace.
    #[schemars(length(max = 63), pattern(OBJECT_NAME))]
    pub resource_name: String,

    /// As `backup.url`. Left out, it is the resource's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_CHARS))]
    pub url: Option<String>,

    /// As `backup.secretName`. Left out together with `url`, it is the resource's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// As `backup.claimName`. Left out together with `url`, it is the resource's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: Option<String>,
}

impl RedisBackupSpec {
    pub fn location(&self, resource: Option<&Backup>) -> Option<Location> {
        let inherited = resource.filter(|_| self.url.is_none());
        Some(Location {
            url: self.url.clone().or(inherited.map(|it| it.url.clone()))?,
            secret_name: self.secret_name.clone().or(inherited.and_then(|it| it.secret_name.clone())),
            claim_name: self.claim_name.clone().or(inherited.and_then(|it| it.claim_name.clone())),
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum BackupPhase {
    #[default]
    Pending,
    Running,
    Succeeded,
    Failed,
}

/// How far the backup is.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    /// The `metadata.generation` that this status describes.
    #[serde(default = "never_observed")]
    pub observed_generation: i64,

    /// `Pending`, `Running`, `Succeeded` or `Failed`. The last two are final.
    #[serde(default)]
    pub phase: BackupPhase,

    /// What it waits for, or why it failed.
    #[serde(default)]
    pub message: String,

    /// The backup's folder, for `bootstrap.backup.url`.
    pub url: Option<String>,

    /// The size of its snapshots, once it has succeeded.
    pub bytes: Option<i64>,

    /// When it began to run.
    pub start_time: Option<String>,

    /// When it succeeded or failed.
    pub completion_time: Option<String>,

    /// `Ready`, `Reconciling` and `Stalled`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// A field that is None is written as null, which removes it in a merge patch.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupSummary {
    /// When the last good backup ended.
    pub last_success_time: Option<String>,
    /// Where it is.
    pub last_success_url: Option<String>,
    /// When a backup last failed.
    pub last_failure_time: Option<String>,
    /// Why that one failed.
    pub last_failure: Option<String>,
    /// The RedisBackup that runs now.
    pub running: Option<String>,
    /// The schedule that `nextTime` follows.
    pub schedule: Option<String>,
    /// When the next scheduled backup is due.
    pub next_time: Option<String>,
}
