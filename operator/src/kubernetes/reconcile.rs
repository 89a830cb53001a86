//! One pass over one RedisCluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{RedisCluster, RedisClusterStatus};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, Resource};
use serde_json::json;
use tracing::{debug, warn};

use super::cache::Cache;
use super::events::Events;
use super::objects::{self, Kind, Owner};
use super::secrets::Secrets;
use super::{apply, pods, volumes};
use crate::model::{Observation, Place};
use crate::nodes::Nodes;
use crate::plan::{self, Finding, Plan, Reason, Step};
use crate::{node_config, status};

pub(super) struct Reconciler {
    pub client: Client,
    pub cache: Cache,
    pub node_image: String,
}

impl Reconciler {
    /// Returns how long to wait for the next pass if no object changes.
    pub async fn pass(&self, cluster: &RedisCluster) -> kube::Result<Duration> {
        let (spec, owner) = (&cluster.spec, Owner::of(cluster));
        let old_status = cluster.status.clone().unwrap_or_default();
        let image = spec.image.as_deref().unwrap_or(&self.node_image);

        // This read is never cached, so an operator that is cut off from the API server, and may have
        // lost its lease, gets no further.
        let mut secrets = Secrets::read(&self.client, &owner).await?;
        let secret_finding = if spec.paused { None } else { secrets.refresh(spec.auth.as_ref()).await.err() };
        let passwords = secrets.passwords();

        let revision = node_config::revision(spec, image);
        let pods::Found { mut observation, endpoints, pods } =
            pods::find(&self.cache, &owner, spec.shards, &revision, &old_status);
        let mut nodes = Nodes::observe(&mut observation, endpoints, &passwords.clone().unwrap_or_default()).await;

        let mut plan = plan::plan(spec.replicas, &observation);
        plan.findings.extend(secret_finding);

        let mut acted = false;
        if passwords.is_some() {
            let written = self.write_objects(cluster, &owner, image, &plan.sizes).await;
            plan.findings.extend(written.err());
            plan.findings.extend(self.grow_volumes(cluster, &owner, &observation).await.err());
            if !spec.paused {
                acted = self.act(cluster, &owner, &mut plan, &pods, &mut nodes).await;
            }
        }

        let generation = cluster.metadata.generation.unwrap_or_default();
        let new_status = status::report(&old_status, &plan, generation, spec.paused, Timestamp::now());
        if new_status != old_status {
            self.write_status(cluster, &owner, &old_status, &new_status).await?;
        }
        Ok(status::next_pass(&new_status, acted, Timestamp::now()))
    }

    /// Succeeds only if every object was already as the spec wants it. A spec that is refused leaves
    /// the pods as they are, and they are still healed.
    async fn write_objects(
        &self,
        cluster: &RedisCluster,
        owner: &Owner,
        image: &str,
        sizes: &[u32],
    ) -> Result<(), Finding> {
        let live = |kind, name: &str| self.cache.get(kind, &owner.namespace, name);
        let first_claim_size = |shard| {
            let set = live(Kind::StatefulSet, &owner.shard_name(shard))?;
            let claim = &set.data["spec"]["volumeClaimTemplates"][0];
            claim["spec"]["resources"]["requests"]["storage"].as_str().map(str::to_owned)
        };
        let objects = objects::for_cluster(owner, &cluster.spec, image, sizes, first_claim_size);
        let mut outcome = Ok(());
        for object in objects.map_err(|invalid| Reason::InvalidSpec.because(invalid))? {
            let live = live(object.kind, &object.name);
            let was_behind = !apply::is_current(&object, live.as_deref())
                && (cluster.spec.paused || apply::apply(&self.client, owner, &object, live.as_deref()).await?);
            if was_behind {
                outcome = outcome.and(Err(Reason::Settling.because(format!("{object} is behind the spec"))));
            }
        }
        outcome
    }

    async fn grow_volumes(
        &self,
        cluster: &RedisCluster,
        owner: &Owner,
        observation: &Observation,
    ) -> Result<(), Finding> {
        let Some(storage) = &cluster.spec.storage else { return Ok(()) };
        for claim in volumes::too_small(&self.cache, &owner.namespace, observation, storage) {
            if cluster.spec.paused {
                return Err(Reason::Settling.because(format!("claim {claim} is behind the spec")));
            }
            volumes::grow(&self.client, &owner.namespace, &claim, storage).await?;
        }
        Ok(())
    }

    /// Says whether anything was done. A failed action is planned again from the next observation.
    async fn act(
        &self,
        cluster: &RedisCluster,
        owner: &Owner,
        plan: &mut Plan,
        pods: &BTreeMap<Place, Arc<Pod>>,
        nodes: &mut Nodes,
    ) -> bool {
        let api = Api::namespaced(self.client.clone(), &owner.namespace);
        for (place, pod) in pods {
            if let Err(error) = pods::label_role(&api, pod, *place, plan).await {
                plan.findings
                    .push(Reason::Settling.because(format!("cannot label {}: {error}", place.name(&owner.name))));
            }
        }
        let mut done = Vec::new();
        for action in &plan.actions {
            let sentence = format!("{} {}", action.at.name(&owner.name), action.step);
            let outcome = match (&action.step, pods.get(&action.at)) {
                (Step::Replace, Some(pod)) => pods::delete(&api, pod).await.map_err(|error| error.to_string()),
                _ => nodes.act(action).await.map_err(|error| error.to_string()),
            };
            match outcome {
                Ok(()) => done.push((&action.step, sentence)),
                Err(why) => {
                    warn!("failed: {sentence}: {why}");
                    plan.findings.push(Reason::Settling.because(format!("failed: {sentence}: {why}")));
                }
            }
        }
        for (step, sentence) in &done {
            match step.reason() {
                Some(reason) => self.events(cluster).publish(step.loses_data(), reason, sentence.clone()).await,
                None => debug!("{sentence}"),
            }
        }
        !done.is_empty()
    }

    async fn write_status(
        &self,
        cluster: &RedisCluster,
        owner: &Owner,
        old: &RedisClusterStatus,
        new: &RedisClusterStatus,
    ) -> kube::Result<()> {
        let api = Api::<RedisCluster>::namespaced(self.client.clone(), &owner.namespace);
        // The version keeps a pass that began from a stale copy from overwriting what is newer.
        let patch = json!({"metadata": {"resourceVersion": cluster.metadata.resource_version}, "status": new});
        match api.patch_status(&owner.name, &PatchParams::default(), &Patch::Merge(&patch)).await {
            Ok(_) => self.events(cluster).publish_changes(old, new).await,
            // The resource has changed or gone, and either starts another pass.
            Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn events(&self, cluster: &RedisCluster) -> Events<'_> {
        Events { client: &self.client, about: cluster.object_ref(&()) }
    }
}
