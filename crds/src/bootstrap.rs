//! Where a new resource gets its first data.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::{HOST, is_host};
use crate::parts::OBJECT_NAME;
use crate::validate::{require, rule};
use crate::{Invalid, Location};

const ONE_SOURCE: &str = "must have exactly one of backup and import";

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
// To CEL, `import` is a reserved word.
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.backup) != has(self.__import__)", ONE_SOURCE, None)]))]
pub struct Bootstrap {
    /// A backup, a folder of one resource's backups, of which the newest is taken, or an RDB file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Location>,

    /// A Redis or Valkey server or cluster to follow. Removing `bootstrap` cuts over.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    /// The server, or any node of the cluster, without a port.
    #[schemars(length(max = 253), pattern(HOST))]
    pub host: String,

    /// Its port.
    #[serde(default = "default_port")]
    #[schemars(range(min = 1, max = 65_535), extend("format" = "int32"))]
    pub port: u16,

    /// A Secret with any of `password`, `username`, `ca.crt`, `tls.crt` and `tls.key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// Whether the port speaks TLS.
    #[serde(default)]
    pub tls: bool,
}

fn default_port() -> u16 {
    6379
}

impl Bootstrap {
    pub fn validate(&self) -> Result<(), Invalid> {
        require(self.backup.is_some() != self.import.is_some(), "spec.bootstrap", ONE_SOURCE)?;
        let is_good = |it: &Import| is_host(&it.host) && it.host.matches(':').count() != 1;
        let problem = "must be a DNS name or an IP address; the port has a field of its own";
        require(self.import.iter().all(is_good), "spec.bootstrap.import.host", problem)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum BootstrapPhase {
    #[default]
    Waiting,
    Copying,
    Following,
    Failed,
    Done,
    Skipped,
}

impl BootstrapPhase {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Done | Self::Skipped)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct BootstrapStatus {
    /// `Waiting`, `Copying`, `Following` or `Failed`, and at last `Done` or `Skipped`. Until then clients cannot write.
    pub phase: BootstrapPhase,
    /// What it does, or why it failed.
    pub message: String,
    /// How many keys have been loaded from snapshots.
    pub keys: i64,
    /// How many bytes of the source's writes an import has yet to apply. Absent while that is not known.
    pub lag_bytes: Option<i64>,
    /// How many attempts have ended early.
    #[schemars(extend("format" = "int32"))]
    pub failures: u32,
    /// The pod that moves the data.
    pub pod: Option<String>,
    /// A digest of the `bootstrap` that this is about.
    pub source: String,
    /// When any of this last changed.
    pub update_time: String,
}
