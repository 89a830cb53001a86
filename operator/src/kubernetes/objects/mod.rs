//! Builds the objects of a resource. Nothing here needs a client.

pub(super) mod exposure;
pub(super) mod labels;
mod merge;
pub(super) mod mover;
mod pod;
mod services;
mod stateful_set;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use keyfleet_crds::{Invalid, Storage};
use keyfleet_planner::model::{Group, KnownAs, Place};
use kube::api::{ApiResource, ObjectMeta};
use serde_json::{Value, json};

use crate::digest;
use crate::node_config::NodeConfig;
use crate::topology::Topology;

pub const NODE_CONTAINER: &str = "node";
pub const DATA_VOLUME: &str = "data";
const CONFIG_KEY: &str = "node.conf";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    ConfigMap,
    Service,
    StatefulSet,
    Budget,
    NetworkPolicy,
    Claim,
    Pod,
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::ConfigMap, Self::Service, Self::StatefulSet, Self::Budget, Self::NetworkPolicy, Self::Claim, Self::Pod];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Self::Budget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            Self::Pod => ApiResource::erase::<Pod>(&()),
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
    pub fn of(kind: keyfleet_crds::Kind, metadata: &ObjectMeta) -> Self {
        let ApiResource { api_version, kind, .. } = kind.resource();
        let [namespace, name, uid] =
            [&metadata.namespace, &metadata.name, &metadata.uid].map(|field| field.clone().unwrap_or_default());
        Self { api_version, kind, namespace, name, uid }
    }

    pub fn group_name(&self, group: Group) -> String {
        format!("{}-{group}", self.name)
    }

    /// Reads what [`Self::group_name`] writes, and nothing else.
    pub fn group_named(&self, name: &str) -> Option<Group> {
        Group::parse(name.rsplit_once('-')?.1).filter(|group| self.group_name(*group) == name)
    }

    /// The name of the headless Service, the ConfigMap and the Secret that the nodes use.
    pub fn nodes_name(&self) -> String {
        format!("{}-nodes", self.name)
    }

    /// Ends before the cluster's domain, which every pod has in its search path.
    pub fn hostname(&self, pod: &str) -> String {
        format!("{pod}.{}.{}.svc", self.nodes_name(), self.namespace)
    }

    pub fn known_as(&self, place: Place, topology: &dyn Topology) -> KnownAs {
        KnownAs { host: self.hostname(&place.name(&self.name)), port: topology.mode(place.group).client_port() }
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

/// What a resource's objects are built from.
pub struct Blueprint<'a> {
    pub owner: &'a Owner,
    pub topology: &'a dyn Topology,
    pub config: &'a NodeConfig,
    pub image: &'a str,
}

impl Blueprint<'_> {
    /// Every object but the Secrets, in the order in which to write them.
    ///
    /// A claim template cannot change, so `first_claim_size` gives the size in a group's existing one.
    pub fn objects(
        &self,
        sizes: &BTreeMap<Group, u32>,
        first_claim_size: impl Fn(Group) -> Option<String>,
    ) -> Result<Vec<Object>, Invalid> {
        let owner = self.owner;
        let config = json!({"data": {CONFIG_KEY: self.config.file}});
        let mut objects = vec![owner.object(Kind::ConfigMap, owner.nodes_name(), config)];
        objects.extend(services::all(owner, self.topology));
        for (&group, &size) in sizes {
            let storage = self.storage(group).cloned();
            let storage = storage.map(|it| Storage { size: first_claim_size(group).unwrap_or(it.size), ..it });
            objects.push(stateful_set::budget(owner, group));
            let template = pod::template(self, group, sizes.get(&Group::Shard(0)).copied().unwrap_or(1))?;
            objects.push(stateful_set::for_group(owner, group, size, template, storage.as_ref()));
        }
        Ok(objects)
    }

    fn storage(&self, group: Group) -> Option<&Storage> {
        self.topology.common().storage.as_ref().filter(|_| group != Group::Sentinels)
    }
}
