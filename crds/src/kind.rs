//! The kinds of resource, and a spec of either.

use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Common, RedisCluster, RedisClusterSpec, RedisSentinel, RedisSentinelSpec};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    RedisCluster,
    RedisSentinel,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::RedisCluster, Self::RedisSentinel];

    /// The kind of a manifest, if it is one of ours.
    pub fn of(document: &Value) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| document["kind"] == kind.resource().kind)
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::RedisCluster => RedisCluster::api_resource(),
            Self::RedisSentinel => RedisSentinel::api_resource(),
        }
    }

    /// A StatefulSet's name must fit in 52 characters. Ours end in `-255` at most, or in `-sentinel`.
    pub fn max_name_chars(self) -> usize {
        match self {
            Self::RedisCluster => 48,
            Self::RedisSentinel => 43,
        }
    }

    /// The fields of its spec that are not [`Common`].
    pub(crate) fn own_fields(self) -> [&'static str; 2] {
        match self {
            Self::RedisCluster => ["shards", "replicas"],
            Self::RedisSentinel => ["sentinel", "replicas"],
        }
    }

    pub(crate) fn crd(self) -> Value {
        match self {
            Self::RedisCluster => json!(RedisCluster::crd()),
            Self::RedisSentinel => json!(RedisSentinel::crd()),
        }
    }
}

/// Reads and writes the `kind` and `spec` of a manifest.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(tag = "kind", content = "spec")]
pub enum Spec {
    RedisCluster(RedisClusterSpec),
    RedisSentinel(RedisSentinelSpec),
}

impl Spec {
    pub fn kind(&self) -> Kind {
        match self {
            Self::RedisCluster(_) => Kind::RedisCluster,
            Self::RedisSentinel(_) => Kind::RedisSentinel,
        }
    }

    pub fn common(&self) -> &Common {
        match self {
            Self::RedisCluster(spec) => &spec.common,
            Self::RedisSentinel(spec) => &spec.common,
        }
    }
}
