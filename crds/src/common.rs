//! The fields that both kinds of resource have.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::parts::{self, Auth, Resources, Scalar, Storage};
use crate::{Backup, Bootstrap, ExternalAccess, NetworkPolicy, Tls, User, access};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Common {
    /// The node's image. Left out, it is the one that the operator was installed with.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^\S+$"))]
    pub image: Option<String>,

    /// CPU and memory for each node. `maxmemory` follows the memory limit, unless `config` sets it.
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

    /// ACL users for every node. Changes need no restart.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "access::users_schema")]
    pub users: Vec<User>,

    /// TLS on every link, with certificates that are renewed without a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// A NetworkPolicy for the nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,

    /// A Service for each pod, whose address all clients are given in place of the pod's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_access: Option<ExternalAccess>,

    /// Where backups go, and when they are taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,

    /// The first data of a new resource. Clients cannot write until it is whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,

    /// A pod template merged over the operator's own: labels, tolerations, affinity, sidecars.
    /// The node's container is named `node`.
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    #[schemars(schema_with = "parts::any_object_schema")]
    pub pod_template: Map<String, Value>,

    /// Stops every action of the operator. Status stays true, and nodes still fail over.
    #[serde(default)]
    pub paused: bool,
}

impl Common {
    pub fn overlap_seconds(&self) -> u32 {
        self.auth.as_ref().map_or_else(parts::default_overlap_seconds, |auth| auth.overlap_seconds)
    }
}
