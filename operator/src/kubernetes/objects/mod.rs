//! Builds the objects of a resource. Nothing here needs a client.

pub(super) mod labels;
mod merge;
mod pod;
mod services;
mod stateful_set;
#[cfg(test)]
mod tests;

use std::fmt;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use keyfleet_crds::{Invalid, RedisClusterSpec, Storage};
use kube::api::{ApiResource, ObjectMeta};
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::{digest, node_config};
pub use pod::auth_config;

pub const CLIENT_PORT: u16 = 6379;
pub const NODE_CONTAINER: &str = "node";
pub const DATA_VOLUME: &str = "data";
pub const PASSWORD_KEY: &str = "password";
pub const AUTH_CONFIG_KEY: &str = "auth.conf";
pub const BUS_SECRET_KEY: &str = "bus-secret";
const CONFIG_KEY: &str = "node.conf";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    ConfigMap,
    Service,
    StatefulSet,
    Claim,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::ConfigMap, Self::Service, Self::StatefulSet, Self::Claim];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Self::Claim => ApiResource::erase::<PersistentVolumeClaim>(&()),
        }
    }
}

pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub manifest: Value,
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.kind, self.name)
    }
}

/// The resource that objects are made for, and the names that follow from it.
pub struct Owner {
    pub api_version: String,
    pub kind: String,
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

impl Owner {
    pub fn of<K: Resource<DynamicType = ()>>(resource: &K) -> Self {
        Self {
            api_version: K::api_version(&()).into(),
            kind: K::kind(&()).into(),
            namespace: resource.namespace().unwrap_or_default(),
            name: resource.name_any(),
            uid: resource.uid().unwrap_or_default(),
        }
    }

    pub fn shard_name(&self, shard: u32) -> String {
        format!("{}-{shard}", self.name)
    }

    /// The name of the headless Service, the ConfigMap and the Secret that the nodes use.
    pub fn nodes_name(&self) -> String {
        format!("{}-nodes", self.name)
    }

    pub fn auth_name(&self) -> String {
        format!("{}-auth", self.name)
    }

    /// Ends before the cluster's domain, which every pod has in its search path.
    pub fn hostname(&self, pod: &str) -> String {
        format!("{pod}.{}.{}.svc", self.nodes_name(), self.namespace)
    }

    /// The resource's own labels are not copied: deploy tools prune what carries theirs.
    pub fn metadata(&self, name: &str) -> ObjectMeta {
        ObjectMeta {
            name: Some(name.to_owned()),
            namespace: Some(self.namespace.clone()),
            labels: Some(labels::common(&self.name)),
            owner_references: Some(vec![OwnerReference {
                api_version: self.api_version.clone(),
                kind: self.kind.clone(),
                name: self.name.clone(),
                uid: self.uid.clone(),
                controller: Some(true),
                block_owner_deletion: None,
            }]),
            ..ObjectMeta::default()
        }
    }

    /// The fingerprint makes a field that was removed from `body` count as a change.
    fn object(&self, kind: Kind, name: String, mut body: Value) -> Object {
        let resource = kind.resource();
        let fingerprint = json!({"annotations": {labels::FINGERPRINT: digest::of(&body)}});
        merge::merge(&mut body["metadata"], &json!(self.metadata(&name)));
        merge::merge(&mut body["metadata"], &fingerprint);
        body["apiVersion"] = resource.api_version.into();
        body["kind"] = resource.kind.into();
        Object { kind, name, manifest: body }
    }
}

/// Every object of a cluster but its Secrets, in the order in which to write them.
///
/// A claim template cannot change, so `first_claim_size` gives the size in a shard's existing one.
pub fn for_cluster(
    owner: &Owner,
    spec: &RedisClusterSpec,
    image: &str,
    sizes: &[u32],
    first_claim_size: impl Fn(u32) -> Option<String>,
) -> Result<Vec<Object>, Invalid> {
    let config = json!({"data": {CONFIG_KEY: node_config::render(spec)?}});
    let mut objects = vec![owner.object(Kind::ConfigMap, owner.nodes_name(), config)];
    objects.extend(services::for_cluster(owner));
    for (shard, &size) in (0..).zip(sizes) {
        let storage = spec
            .storage
            .clone()
            .map(|storage| Storage { size: first_claim_size(shard).unwrap_or(storage.size), ..storage });
        let template = pod::template(owner, spec, image, shard)?;
        objects.push(stateful_set::for_shard(owner, shard, size, template, storage.as_ref()));
    }
    Ok(objects)
}
