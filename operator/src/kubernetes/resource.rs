//! A RedisCluster or RedisSentinel as the watch last saw it, and what is written about it.

use k8s_openapi::api::core::v1::ObjectReference;
use keyfleet_crds::{Invalid, Kind, Spec, Status};
use keyfleet_planner::Reason;
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, Client, Resource as _};
use serde::Deserialize;
use serde_json::json;

use super::events::Events;
use super::objects::{Owner, labels};
use crate::node_config::NodeConfig;
use crate::pass::Resource;
use crate::topology;

pub(super) struct Watched {
    pub owner: Owner,
    pub spec: Spec,
    pub status: Status,
    pub generation: i64,
    reference: ObjectReference,
    version: Option<String>,
}

impl Watched {
    pub fn read(kind: Kind, object: &DynamicObject) -> serde_json::Result<Self> {
        Ok(Self {
            owner: Owner::of(kind, &object.metadata),
            spec: serde_json::from_value(json!({"kind": kind.resource().kind, "spec": object.data["spec"]}))?,
            status: Option::deserialize(&object.data["status"])?.unwrap_or_default(),
            generation: object.metadata.generation.unwrap_or_default(),
            reference: object.object_ref(&kind.resource()),
            version: object.metadata.resource_version.clone(),
        })
    }

    /// `config` is what the spec gives, or why it is refused.
    pub fn resource<'a>(&'a self, config: &'a Result<NodeConfig, Invalid>) -> Resource<'a> {
        let topology = topology::of(&self.spec);
        let role = labels::role(topology.scaled_role());
        Resource {
            name: &self.owner.name,
            generation: self.generation,
            topology,
            config: config.as_ref().ok(),
            refusal: config.as_ref().err().map(|invalid| Reason::InvalidSpec.because(invalid)),
            status: &self.status,
            selector: format!("{}={},{}={role}", labels::NAME, self.owner.name, labels::ROLE),
        }
    }

    pub fn events<'a>(&self, client: &'a Client) -> Events<'a> {
        Events { client, about: self.reference.clone() }
    }

    /// Says whether it was written.
    pub async fn write_status(&self, client: &Client, new: &Status) -> kube::Result<bool> {
        let Owner { namespace, name, .. } = &self.owner;
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &self.spec.kind().resource());
        // The version keeps a pass that began from a stale copy from overwriting what is newer.
        let patch = json!({"metadata": {"resourceVersion": self.version}, "status": new});
        match api.patch_status(name, &PatchParams::default(), &Patch::Merge(&patch)).await {
            Ok(_) => self.events(client).publish_conditions(&self.status, new).await,
            // The resource has changed or gone, and either starts another pass.
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }
}
