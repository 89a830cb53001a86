//! The parts of a spec that do not depend on its kind.

use std::collections::BTreeMap;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::validate::{self, rule};

pub(crate) const MAX_DIRECTIVES: usize = 256;
pub(crate) const MAX_OVERLAP_SECONDS: u32 = 30 * 86_400;
pub(crate) const OBJECT_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

/// Directives that `config` may not set, because the operator's own work depends on their values.
pub const OWNED_DIRECTIVES: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "client-addresses",
    "client-addresses-except",
    "cluster-allow-replica-migration",
    "cluster-announce-bus-port",
    "cluster-announce-hostname",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-port",
    "cluster-secret",
    "cluster-secret-file",
    "daemonize",
    "dbfilename",
    "dir",
    "http-port",
    "include",
    "logfile",
    "masterauth",
    "masterauth-file",
    "masteruser",
    "pidfile",
    "port",
    "primaryauth",
    "primaryuser",
    "protected-mode",
    "rename-command",
    "replicaof",
    "requirepass",
    "requirepass-file",
    "safe-restart",
    "slaveof",
    "unixsocket",
    "user",
];

/// A value that YAML may spell as a whole number or as a string.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged, expecting = "must be a string or a whole number; quote it")]
pub enum Scalar {
    Number(i64),
    Text(String),
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Resources {
    /// The most that a node may use, such as `memory: 1Gi`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities_schema")]
    pub limits: BTreeMap<String, Scalar>,

    /// What the scheduler sets aside for a node, such as `cpu: 500m`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities_schema")]
    pub requests: BTreeMap<String, Scalar>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule(
    "has(self.storageClassName) == has(oldSelf.storageClassName) && \
     (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
    validate::FIXED,
    Some(".storageClassName"),
)]))]
pub struct Storage {
    /// The size of each volume, such as `2Gi`. Raising it grows the volumes.
    #[schemars(length(max = 16), pattern(r"^[0-9]+(\.[0-9]+)?[MGT]i?$"))]
    #[schemars(extend("x-kubernetes-validations" = [
        rule("!isQuantity(self) || quantity(self).isGreaterThan(quantity('0'))", validate::SIZE_FORM, None),
        rule("!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))", validate::NO_SHRINKING, None),
    ]))]
    pub size: String,

    /// The volumes' StorageClass. Left out, it is the Kubernetes cluster's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("self.enabled || !has(self.secretName)", validate::SECRET_NEEDS_AUTH, Some(".secretName"))
]))]
pub struct Auth {
    /// Whether clients must give a password.
    #[serde(default = "enabled")]
    pub enabled: bool,

    /// A Secret in the same namespace whose key `password` is used in place of a generated one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// For how long a password still works after its Secret has changed. It holds for `users` too.
    #[serde(default = "default_overlap_seconds")]
    #[schemars(range(min = 0, max = MAX_OVERLAP_SECONDS), extend("format" = "int32"))]
    pub overlap_seconds: u32,
}

pub(crate) fn default_overlap_seconds() -> u32 {
    300
}

pub(crate) fn enabled() -> bool {
    true
}

/// Reads a Kubernetes quantity, as a spec has it or as the API server rewrites it.
pub fn quantity(text: &str) -> Option<f64> {
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let position = |units: &[&str]| units.iter().position(|known| *known == unit).map(|at| at as i32);
    let scale = if let Some(power) = position(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
        1000_f64.powi(power - 3)
    } else if let Some(power) = position(&["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        1024_f64.powi(power)
    } else {
        10_f64.powi(unit.strip_prefix(['e', 'E'])?.parse().ok()?)
    };
    Some(number.parse::<f64>().ok()? * scale)
}

pub fn size_in_bytes(size: &str) -> Option<u64> {
    quantity(size).map(|bytes| bytes.round() as u64)
}

pub(crate) fn config_schema(_: &mut SchemaGenerator) -> Schema {
    let refusals = OWNED_DIRECTIVES.iter().map(|name| {
        let path = format!("['{name}']");
        rule(&format!("!('{name}' in self)"), validate::OWNED, Some(&path))
    });
    json_schema!({
        "type": "object",
        "maxProperties": MAX_DIRECTIVES,
        "additionalProperties": {"x-kubernetes-int-or-string": true},
        "x-kubernetes-validations": refusals.collect::<Vec<_>>(),
    })
}

fn quantities_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "additionalProperties": {
            "x-kubernetes-int-or-string": true,
            "pattern": r"^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$",
        },
    })
}

/// The whole pod schema would push the CRD past what client-side apply accepts.
pub(crate) fn any_object_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

#[cfg(test)]
mod tests {
    use super::size_in_bytes;

    #[test]
    fn sizes_are_read_in_both_kinds_of_unit_and_as_the_api_server_rewrites_them() {
        assert_eq!(size_in_bytes("2G"), Some(2_000_000_000));
        assert_eq!(size_in_bytes("1.5Gi"), size_in_bytes("1536Mi"));
        assert_eq!(size_in_bytes("1.1Gi"), size_in_bytes("1181116006400m"));
        assert_eq!(size_in_bytes("129e6"), size_in_bytes("129M"));
        assert_eq!(size_in_bytes("2GB"), None);
        assert_eq!(size_in_bytes("Gi"), None);
    }
}
