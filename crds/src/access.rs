//! Who may reach a resource, and how: TLS, users, the network policy and access from outside.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::parts::{OBJECT_NAME, enabled};
use crate::validate::{OWNED, require, rule};
use crate::{Common, Invalid};

const MAX_USERS: usize = 64;
const MAX_USER_NAME_CHARS: usize = 64;
const MAX_RULES_BYTES: usize = 4096;
const MAX_PEERS: usize = 64;
pub(crate) const HOST: &str = r"^[-.:_A-Za-z0-9]+$";
const SECRET_NEEDS_TLS: &str = "cannot be set while tls.enabled is false";
const HOST_NEEDS_NODE_PORT: &str = "can be set only with the type NodePort";

/// Those that `tls` sets. Without it they are the user's.
const TLS_DIRECTIVES: [&str; 10] = [
    "tls-auth-clients",
    "tls-ca-cert-dir",
    "tls-ca-cert-file",
    "tls-cert-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-cluster",
    "tls-key-file",
    "tls-port",
    "tls-replication",
];

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("self.enabled || !has(self.secretName)", SECRET_NEEDS_TLS, Some(".secretName"))
]))]
pub struct Tls {
    /// Whether every link uses TLS, and only TLS.
    #[serde(default = "enabled")]
    pub enabled: bool,

    /// A Secret with `tls.crt`, `tls.key` and `ca.crt`, such as cert-manager writes. Left out, the operator
    /// issues and renews the Secret `NAME-tls`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// Whether clients must show a certificate from the same authority. Changing it rolls the nodes.
    #[serde(default)]
    pub client_certificates: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The user's name. `default` restricts the user whose password `auth` has.
    #[schemars(length(min = 1, max = MAX_USER_NAME_CHARS))]
    pub name: String,

    /// A Secret whose key `password` is the user's. Every user but `default` needs one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// Rules as `ACL SETUSER` takes them, without passwords, such as `~app:* +@all -@dangerous`.
    #[schemars(length(max = MAX_RULES_BYTES))]
    pub rules: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct NetworkPolicy {
    /// Whether a NetworkPolicy closes the bus to all but the nodes, and limits clients.
    #[serde(default = "enabled")]
    pub enabled: bool,

    /// Who may be a client, as the `from` of a NetworkPolicy. Left out, it is the pods of the namespace,
    /// or anyone with `externalAccess`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "peers_schema")]
    pub clients: Vec<Map<String, Value>>,

    /// Who may read metrics, in the same form. Left out, it is anyone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "peers_schema")]
    pub monitors: Vec<Map<String, Value>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule("self.type == 'NodePort' || !has(self.host)", HOST_NEEDS_NODE_PORT, Some(".host"))
]))]
pub struct ExternalAccess {
    /// The type of each pod's Service: `NodePort` or `LoadBalancer`.
    #[serde(rename = "type")]
    pub kind: ServiceType,

    /// A name or address at which clients reach the node ports. Left out, it is the address of each pod's host.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(HOST))]
    pub host: Option<String>,

    /// Annotations for those Services, such as the one that makes a load balancer internal.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    NodePort,
    LoadBalancer,
}

fn peers_schema(_: &mut SchemaGenerator) -> Schema {
    let peer = json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    json_schema!({"type": "array", "maxItems": MAX_PEERS, "items": peer})
}

pub(crate) fn users_schema(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "array",
        "maxItems": MAX_USERS,
        "items": generator.subschema_for::<User>(),
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["name"],
    })
}

pub(crate) fn is_host(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-.:_".contains(c))
}

impl User {
    pub fn is_default(&self) -> bool {
        self.name == "default"
    }

    /// What only a node can judge, such as the names of commands, is left to it.
    pub fn validate(&self) -> Result<(), Invalid> {
        let field = |name: &str| format!("spec.users[{}].{name}", self.name.escape_debug());
        let is_word = !self.name.is_empty() && !self.name.contains(|c: char| c.is_whitespace() || c.is_control());
        let form = format!("must be one word of at most {MAX_USER_NAME_CHARS} characters");
        require(is_word && self.name.chars().count() <= MAX_USER_NAME_CHARS, &field("name"), form)?;
        require(
            !self.name.starts_with("keyfleet-"),
            &field("name"),
            "cannot start with keyfleet-, as the operator's do",
        )?;
        let problem = if self.is_default() { "cannot be set; use spec.auth" } else { "is required" };
        require(self.secret_name.is_none() == self.is_default(), &field("secretName"), problem)?;
        require(
            self.rules.len() <= MAX_RULES_BYTES,
            &field("rules"),
            format!("must be at most {MAX_RULES_BYTES} bytes"),
        )?;
        let is_about_passwords = |rule: &str| {
            rule.trim_start_matches('(').starts_with(['>', '<', '#', '!'])
                || ["nopass", "resetpass", "reset"].iter().any(|word| rule.eq_ignore_ascii_case(word))
        };
        let problem = "cannot set or remove a password, which comes from the Secret";
        require(!self.rules.split_whitespace().any(is_about_passwords), &field("rules"), problem)
    }
}

impl Common {
    pub fn has_tls(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.enabled)
    }

    /// The operator checks each user apart, so that a bad one holds nothing else up.
    pub(crate) fn validate_access(&self) -> Result<(), Invalid> {
        let idle_secret = self.tls.iter().any(|tls| !tls.enabled && tls.secret_name.is_some());
        require(!idle_secret, "spec.tls.secretName", SECRET_NEEDS_TLS)?;
        for name in self.config.keys().filter(|_| self.has_tls()) {
            let is_ours = TLS_DIRECTIVES.contains(&name.to_ascii_lowercase().as_str());
            require(!is_ours, &format!("spec.config[{name}]"), OWNED)?;
        }
        require(self.users.len() <= MAX_USERS, "spec.users", format!("must have at most {MAX_USERS} entries"))?;
        for (position, user) in self.users.iter().enumerate() {
            let is_first = self.users[..position].iter().all(|earlier| earlier.name != user.name);
            require(is_first, &format!("spec.users[{position}].name"), "is there twice")?;
        }
        let Some(ExternalAccess { kind, host: Some(host), .. }) = &self.external_access else { return Ok(()) };
        require(*kind == ServiceType::NodePort, "spec.externalAccess.host", HOST_NEEDS_NODE_PORT)?;
        require(is_host(host), "spec.externalAccess.host", "must be a DNS name or an IP address")
    }
}
