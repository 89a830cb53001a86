//! Kubernetes as the platform of one pass over one resource.

use std::collections::BTreeMap;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Secret;
use keyfleet_crds::{RedisBackup, Status};
use keyfleet_planner::model::{Group, Observation, Place};
use keyfleet_planner::{Finding, Plan, Reason, Role};
use kube::{Api, Client, ResourceExt};

use super::backup_watch::BackupWatch;
use super::cache::Cache;
use super::children::Children;
use super::objects::{Blueprint, Kind, Owner};
use super::resource::Watched;
use super::{apply, names, outside, pods, provision, secrets, volumes};
use crate::access::{Credentials, Keys};
use crate::pass::{Event, Exposure, Found, Platform, Resource};
use crate::{node_config, topology};

/// What all passes within one scope share.
pub(super) struct Shared {
    pub client: Client,
    pub cache: Cache,
    pub backups: BackupWatch,
    pub node_image: String,
    pub mover_image: Option<String>,
}

/// One resource's objects, as they were when the pass began.
pub(super) struct Pods<'a> {
    pub shared: &'a Shared,
    pub watched: &'a Watched,
    /// Oldest first. None until they have been listed.
    pub backups: Option<Vec<RedisBackup>>,
    children: Children,
    nodes_secret: Option<Secret>,
}

impl<'a> Pods<'a> {
    pub async fn read(shared: &'a Shared, watched: &'a Watched) -> kube::Result<Self> {
        let owner = &watched.owner;
        // This read is never cached, so an operator that is cut off from the API server, and may have
        // lost its lease, gets no further.
        let secrets = Api::namespaced(shared.client.clone(), &owner.namespace);
        let nodes_secret = secrets.get_opt(&owner.nodes_name()).await?;
        let children = Children::read(&shared.cache, owner).map_err(kube::Error::SerdeError)?;
        Ok(Self { shared, watched, backups: shared.backups.of(owner), children, nodes_secret })
    }

    pub fn client(&self) -> &'a Client {
        &self.shared.client
    }

    pub fn owner(&self) -> &'a Owner {
        &self.watched.owner
    }

    /// No other namespace than the resource's can be named through it.
    pub fn api<K: kube::Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client().clone(), &self.owner().namespace)
    }

    fn node_image(&self) -> &'a str {
        self.watched.spec.common().image.as_deref().unwrap_or(&self.shared.node_image)
    }
}

impl Platform for Pods<'_> {
    type Error = kube::Error;

    async fn find(&self, resource: &Resource<'_>) -> kube::Result<Found> {
        let revision = node_config::revision(resource.common(), self.node_image());
        let (mut observation, endpoints) = pods::find(&self.children, self.owner(), resource, &revision);
        names::note_stale(&mut observation, &endpoints, &self.children).await;
        // Until the API server has taken the pod template, it may also refuse any change of size.
        Ok(Found { observation, endpoints, is_spec_accepted: self.children.have_revision(&revision) })
    }

    fn nodes_secret(&self) -> Result<Option<Keys>, Finding> {
        let Some(secret) = &self.nodes_secret else { return Ok(None) };
        secrets::check_ownership(self.owner(), secret)?;
        Ok(Some(secrets::keys_of(secret)))
    }

    async fn write_nodes_secret(&mut self, keys: Keys) -> Result<(), Finding> {
        let name = self.owner().nodes_name();
        let written = secrets::write(&self.api(), self.owner(), &name, keys, self.nodes_secret.as_ref()).await?;
        self.nodes_secret = Some(written);
        Ok(())
    }

    fn exposure(&self, observation: &Observation, known: Option<&BTreeMap<String, String>>) -> Exposure {
        let topology = topology::of(&self.watched.spec);
        let (addresses, unreachable) = outside::addresses(topology, observation, &self.children, known);
        Exposure { hostnames: outside::hostnames(self.owner(), topology), addresses, unreachable }
    }

    async fn provision(
        &mut self,
        resource: &Resource<'_>,
        sizes: &BTreeMap<Group, u32>,
        credentials: &Credentials,
    ) -> Vec<Finding> {
        if !resource.common().paused {
            secrets::hasten_certificates(&self.api(), &self.children, credentials).await;
        }
        let Some(config) = resource.config else { return Vec::new() };
        let blueprint =
            Blueprint { owner: self.owner(), topology: resource.topology, config, image: self.node_image() };
        let written = provision::write_objects(self.client(), &blueprint, sizes, &self.children).await;
        let grown = volumes::grow(self.client(), self.owner(), resource.common(), &self.children).await;
        written.err().into_iter().chain(grown.err()).collect()
    }

    async fn route_clients(&self, plan: &Plan) -> Vec<Finding> {
        let api = self.api();
        // kube-proxy follows one change a second, and the first must not be to a Service with no pod.
        let mut primaries_first: Vec<_> = self.children.pods.iter().collect();
        primaries_first.sort_by_key(|(place, _)| plan.roles.get(place) != Some(&Some(Role::Primary)));
        let mut findings = Vec::new();
        for (place, pod) in primaries_first {
            if let Err(error) = pods::label_role(&api, pod, *place, plan).await {
                findings.push(Reason::Settling.because(format!("cannot label {}: {error}", pod.name_any())));
            }
        }
        findings
    }

    async fn replace(&mut self, place: Place) -> Result<(), String> {
        let pod = self.children.pods.get(&place).ok_or("it has no pod")?;
        pods::delete(&self.api(), pod).await.map_err(|error| error.to_string())
    }

    /// Kubernetes itself keeps a deleted claim until its pod has gone.
    async fn discard_volume(&mut self, place: Place) -> Result<bool, Finding> {
        let Some(claim) = self.children.claims.get(&place) else { return Ok(false) };
        apply::delete(self.client(), Kind::Claim, &claim.metadata).await?;
        Ok(true)
    }

    async fn record_event(&self, event: Event) {
        self.watched.events(self.client()).record(event).await;
    }

    async fn write_status(&mut self, status: &Status) -> kube::Result<bool> {
        self.watched.write_status(self.client(), status).await
    }
}
