//! One pass over one resource.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use keyfleet_planner::model::{Group, Place};
use keyfleet_planner::{Action, Finding, Plan, Reason, Role, Step};
use kube::{Api, Client, ResourceExt};
use tracing::{debug, warn};

use super::backup_watch::BackupWatch;
use super::backups::Backups;
use super::cache::Cache;
use super::children::Children;
use super::movers::MoverPods;
use super::objects::{Blueprint, Kind, Owner, exposure, labels};
use super::resource::Resource;
use super::secrets::{self, NodesSecret};
use super::{apply, names, outside, pods, volumes};
use crate::access::accounts::OPERATOR_USER;
use crate::access::{Credentials, Wanted};
use crate::node_config::{self, NodeConfig};
use crate::nodes::Nodes;
use crate::status;
use crate::topology::{self, Topology};
use crate::transfer::{Scene, backup, bootstrap};

pub(super) struct Reconciler {
    pub client: Client,
    pub cache: Cache,
    pub backups: BackupWatch,
    pub node_image: String,
    pub mover_image: Option<String>,
    pub plans: prometheus::Histogram,
}

/// What a pass has after it has acted on the nodes.
struct Converged {
    plan: Plan,
    acted: bool,
    scene: Scene,
    /// Those that the nodes were observed with.
    credentials: Option<Credentials>,
}

impl Reconciler {
    /// Returns how long to wait for the next pass if no object changes.
    pub async fn pass(&self, resource: &Resource) -> kube::Result<Duration> {
        let Resource { owner, spec, status: old_status, generation, .. } = resource;
        let topology = topology::of(spec);
        let config = spec.validate().and_then(|()| NodeConfig::of(topology));
        let backups = Backups { client: &self.client, resource, all: self.backups.of(owner) };
        let hold = bootstrap::hold(old_status).or(backups.hold());
        let Converged { mut plan, acted, scene, credentials } =
            self.converge(resource, topology, config.as_ref().ok(), hold).await?;

        let (common, now) = (spec.common(), Timestamp::now());
        let password = credentials.as_ref().map(|it| it.own_password(OPERATOR_USER)).unwrap_or_default();
        let movers =
            &mut MoverPods { client: &self.client, owner, common, image: self.mover_image.as_deref(), password };
        let is_closed = credentials.as_ref().is_some_and(|it| it.state.is_closed);
        let filling =
            bootstrap::Pass { name: &owner.name, common, old: old_status, scene: &scene, is_closed, movers, now };
        let (filled, finding) = filling.run().await;
        plan.findings.extend(finding);
        let mut summary = old_status.backup.clone().unwrap_or_default();
        if credentials.is_some() {
            plan.findings.extend(backups.run(&mut summary, &scene, movers).await.err());
        }

        plan.findings.extend(config.as_ref().err().map(|invalid| Reason::InvalidSpec.because(invalid)));
        let mut new_status = status::report(old_status, &plan, *generation, common.paused, now);
        new_status.bootstrap = filled;
        backup::note(&mut new_status, old_status, summary, now);
        credentials.iter().for_each(|credentials| credentials.note(&mut new_status));
        config.iter().for_each(|config| status::note_directives(&mut new_status, config));
        let role = labels::role(topology.scaled_role());
        new_status.selector = format!("{}={},{}={role}", labels::NAME, owner.name, labels::ROLE);
        if new_status != *old_status {
            resource.write_status(&self.client, &new_status).await?;
        }
        Ok(status::next_pass(&new_status, acted, now))
    }

    /// Observes, plans and acts. A spec that is refused has no
    /// `config`: its pods stay as they are, and are still healed.
    async fn converge(
        &self,
        resource: &Resource,
        topology: &dyn Topology,
        config: Option<&NodeConfig>,
        hold: Option<String>,
    ) -> kube::Result<Converged> {
        let (owner, common) = (&resource.owner, topology.common());
        let image = common.image.as_deref().unwrap_or(&self.node_image);

        // This read is never cached, so an operator that is cut off from the API server, and may have
        // lost its lease, gets no further.
        let mut secret = NodesSecret::read(&self.client, owner).await?;
        let credentials = secret.credentials();

        let children = Children::read(&self.cache, owner).map_err(kube::Error::SerdeError)?;
        let revision = node_config::revision(common, image);
        let directives = |memory_limit, is_outdated| {
            config.map(|it| it.for_node(&resource.status.directives, memory_limit, is_outdated)).unwrap_or_default()
        };
        let (mut observation, endpoints) = pods::find(&children, owner, topology, &revision, directives);
        status::recall_slots(&resource.status, &mut observation);
        names::note_stale(&mut observation, &endpoints, &children).await;
        let mut nodes = Nodes::observe(&mut observation, endpoints, &credentials.clone().unwrap_or_default()).await;
        observation.hold = hold;

        // Until the API server has taken the pod template, it may also refuse any change of size.
        let is_refused = config.is_none() || !children.have_revision(&revision);
        let mut plan = self.plans.observe_closure_duration(|| topology.plan(is_refused, &observation));
        let scene = Scene::of(&observation, &plan);
        if !common.paused {
            let known = credentials.as_ref().map(|it| &it.state.addresses);
            let (addresses, unreachable) = outside::addresses(topology, &observation, &children, known);
            let (password, hostnames) =
                (secret.wanted_password(common.auth.as_ref()).await, outside::hostnames(owner, topology));
            let wanted = Wanted { name: &owner.name, common, status: &resource.status, password, addresses, hostnames };
            plan.findings.extend(secret.refresh(wanted, &mut nodes).await.into_iter().chain(unreachable));
        }
        let Some(current) = secret.credentials() else {
            return Ok(Converged { plan, acted: false, scene, credentials });
        };
        if !common.paused {
            secrets::hasten_certificates(&self.client, owner, &children, &current).await;
        }
        if let Some(config) = config {
            let blueprint = Blueprint { owner, topology, config, image };
            let written = self.write_objects(&blueprint, &plan.sizes, &children).await;
            plan.findings.extend(written.err());
            plan.findings.extend(volumes::grow(&self.client, owner, common, &children).await.err());
        }
        let acted = !common.paused && self.act(resource, &mut plan, &children, &mut nodes).await;
        Ok(Converged { plan, acted, scene, credentials })
    }

    /// Succeeds only if every object was already as the spec wants it.
    async fn write_objects(
        &self,
        blueprint: &Blueprint<'_>,
        sizes: &BTreeMap<Group, u32>,
        children: &Children,
    ) -> Result<(), Finding> {
        let (owner, paused) = (blueprint.owner, blueprint.topology.common().paused);
        let objects = blueprint.objects(sizes, |group| children.first_claim_size(group));
        let mut left_over: Vec<_> = children.written().collect();
        let mut outcome = Ok(());
        let mut objects = objects.map_err(|invalid| Reason::InvalidSpec.because(invalid))?;
        objects.extend(exposure::objects(owner, blueprint.topology, sizes, self.client.default_namespace()));
        for object in objects {
            let position =
                left_over.iter().position(|(kind, live)| *kind == object.kind && live.name_any() == object.name);
            let live = position.map(|position| left_over.swap_remove(position).1);
            let was_behind = !apply::is_current(&object, live)
                && (paused || apply::apply(&self.client, owner, &object, live).await?);
            if was_behind {
                outcome = outcome.and(Err(Reason::Settling.because(format!("{object} is behind the spec"))));
            }
        }
        for (kind, live) in left_over {
            let is_optional = match kind {
                Kind::StatefulSet | Kind::Budget => owner.group_named(&live.name_any()).is_some(),
                Kind::Service => Place::from_name(&owner.name, &live.name_any()).is_some(),
                _ => kind == Kind::NetworkPolicy && live.name_any() == owner.name,
            };
            if is_optional && apply::check_ownership(owner, "", &live.metadata).is_ok() {
                if !paused {
                    apply::delete(&self.client, kind, &live.metadata).await?;
                }
                outcome =
                    outcome.and(Err(Reason::Scaling.because(format!("{kind:?} {} is being removed", live.name_any()))));
            }
        }
        outcome
    }

    /// Says whether anything was done. A failed action is planned again from the next observation.
    async fn act(&self, resource: &Resource, plan: &mut Plan, children: &Children, nodes: &mut Nodes) -> bool {
        let owner = &resource.owner;
        let api = Api::namespaced(self.client.clone(), &owner.namespace);
        // kube-proxy follows one change a second, and the first must not be to a Service with no pod.
        let mut labelled: Vec<_> = children.pods.iter().collect();
        labelled.sort_by_key(|(place, _)| plan.roles.get(place) != Some(&Some(Role::Primary)));
        for (place, pod) in labelled {
            if let Err(error) = pods::label_role(&api, pod, *place, plan).await {
                plan.findings.push(Reason::Settling.because(format!("cannot label {}: {error}", pod.name_any())));
            }
        }
        let mut done = Vec::new();
        for action in &plan.actions {
            let sentence = format!("{} {}", action.at.name(&owner.name), action.step);
            match self.perform(owner, action, &sentence, children, nodes).await {
                Ok(()) => done.push((&action.step, sentence)),
                Err(finding) => {
                    warn!("{}", finding.message);
                    plan.findings.push(finding);
                }
            }
        }
        for (step, sentence) in &done {
            match step.reason() {
                Some(reason) => {
                    resource.events(&self.client).publish(step.loses_data(), reason, sentence.clone()).await
                }
                None => debug!("{sentence}"),
            }
        }
        !done.is_empty()
    }

    async fn perform(
        &self,
        owner: &Owner,
        action: &Action,
        sentence: &str,
        children: &Children,
        nodes: &mut Nodes,
    ) -> Result<(), Finding> {
        let api = Api::namespaced(self.client.clone(), &owner.namespace);
        let failed = |error| Reason::Settling.because(format!("failed: {sentence}: {error}"));
        match (&action.step, children.pods.get(&action.at), children.claims.get(&action.at)) {
            (Step::Replace, Some(pod), _) => pods::delete(&api, pod).await.map_err(failed),
            (Step::DiscardVolume, _, Some(claim)) => apply::delete(&self.client, Kind::Claim, &claim.metadata).await,
            _ => nodes.act(action).await.map_err(|error| status::failed_command(action, sentence, &error)),
        }
    }
}
