//! One pass over one resource: observe, plan, act, report. It is the same for pods and for processes,
//! which differ only behind [`Platform`].
//!
//! - A pass remembers nothing. All that it needs is in the resource, its status and the platform.
//! - A paused resource is observed and reported on, and nothing of it is changed.
//! - While a spec is refused, what runs is healed, and no roll, reshard or removal goes on.
//! - No member is started before the Secret that it starts from has been written.

mod act;
pub mod credentials;
mod events;
mod platform;

use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{BackupSummary, BootstrapStatus, Common, Status};
use keyfleet_planner::{Finding, Plan};

use crate::access::Credentials;
use crate::node_config::{Directives, NodeConfig};
use crate::nodes::Nodes;
use crate::status;
use crate::topology::Topology;
use crate::transfer::jobs::Queue;
use crate::transfer::{Scene, backup, bootstrap};
pub use events::Event;
pub use platform::{Exposure, Found, Platform};

/// The Kubernetes client has no deadline of its own, and a pass that hangs would block its resource for ever.
pub const DEADLINE: Duration = Duration::from_secs(120);
/// The pause after a pass that has failed.
pub const RETRY_AFTER: Duration = Duration::from_secs(2);

/// A RedisCluster or RedisSentinel, as it was when a pass began.
pub struct Resource<'a> {
    pub name: &'a str,
    pub generation: i64,
    pub topology: &'a dyn Topology,
    /// None if no valid spec is at hand. The nodes then keep their directives.
    pub config: Option<&'a NodeConfig>,
    /// Why the newest spec is refused.
    pub refusal: Option<Finding>,
    pub status: &'a Status,
    /// The labels of the members that the scale subresource counts, where members have labels.
    pub selector: String,
}

impl Resource<'_> {
    pub fn common(&self) -> &Common {
        self.topology.common()
    }

    /// The live directives that a running node should have.
    pub fn directives(&self, memory_limit: Option<u64>, is_outdated: bool) -> Directives {
        let for_node = |config: &NodeConfig| config.for_node(&self.status.directives, memory_limit, is_outdated);
        self.config.map(for_node).unwrap_or_default()
    }
}

pub struct Outcome {
    /// How long to wait for the next pass if nothing is known to have changed.
    pub pause: Duration,
    pub planning_time: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Error<E> {
    #[error(transparent)]
    Platform(#[from] E),
    #[error("the pass did not end in time")]
    Deadline,
}

pub async fn run<P: Platform>(platform: &mut P, resource: &Resource<'_>) -> Result<Outcome, Error<P::Error>> {
    let outcome = tokio::time::timeout(DEADLINE, run_steps(platform, resource)).await;
    Ok(outcome.map_err(|_| Error::Deadline)??)
}

async fn run_steps<P: Platform>(platform: &mut P, resource: &Resource<'_>) -> Result<Outcome, P::Error> {
    // Observe.
    let credentials = credentials::current(platform);
    let backups = Queue::read(platform, resource.name, resource.common(), resource.status);
    let Found { mut observation, endpoints, is_spec_accepted } = platform.find(resource).await?;
    status::recall_slots(resource.status, &mut observation);
    observation.hold = bootstrap::hold(resource.status).or(backups.hold());
    let mut nodes = Nodes::observe(&mut observation, endpoints, &credentials.clone().unwrap_or_default()).await;

    // Plan.
    let planning_start = Instant::now();
    let mut plan = resource.topology.plan(resource.refusal.is_some() || !is_spec_accepted, &observation);
    let planning_time = planning_start.elapsed();
    let scene = Scene::of(&observation, &plan);

    // Act.
    let is_paused = resource.common().paused;
    if !is_paused {
        plan.findings.extend(credentials::refresh(platform, resource, &observation, &mut nodes).await);
    }
    let mut has_acted = false;
    if let Some(refreshed) = credentials::current(platform) {
        plan.findings.extend(platform.provision(resource, &plan.sizes, &refreshed).await);
        has_acted = !is_paused && act::carry_out(platform, &mut nodes, resource.name, &mut plan).await;
    }
    let transfers = move_data(platform, resource, credentials.as_ref(), &backups, &scene, &mut plan.findings).await;

    // Report.
    plan.findings.extend(resource.refusal.clone());
    let new_status = new_status(resource, &plan, credentials.as_ref(), transfers);
    if new_status != *resource.status && platform.write_status(&new_status).await? {
        for event in events::new_primaries(resource.status, &new_status) {
            announce(platform, event).await;
        }
    }
    Ok(Outcome { pause: status::next_pass(&new_status, has_acted, Timestamp::now()), planning_time })
}

/// How far the filling of the resource and its backups have come.
struct Transfers {
    bootstrap: Option<BootstrapStatus>,
    backup: BackupSummary,
}

/// `credentials` are those that the nodes were observed with.
async fn move_data(
    platform: &mut impl Platform,
    resource: &Resource<'_>,
    credentials: Option<&Credentials>,
    backups: &Queue<'_>,
    scene: &Scene,
    findings: &mut Vec<Finding>,
) -> Transfers {
    let filling = bootstrap::Pass {
        name: resource.name,
        common: resource.common(),
        old: resource.status,
        scene,
        is_closed: credentials.is_some_and(|credentials| credentials.state.is_closed),
        movers: platform,
        now: Timestamp::now(),
    };
    let (bootstrap, finding) = filling.run().await;
    findings.extend(finding);
    let mut backup = resource.status.backup.clone().unwrap_or_default();
    if credentials.is_some() {
        findings.extend(backups.advance(platform, &mut backup, scene).await.err());
    }
    Transfers { bootstrap, backup }
}

fn new_status(resource: &Resource, plan: &Plan, credentials: Option<&Credentials>, transfers: Transfers) -> Status {
    let now = Timestamp::now();
    let mut new = status::report(resource.status, plan, resource.generation, resource.common().paused, now);
    new.selector.clone_from(&resource.selector);
    new.bootstrap = transfers.bootstrap;
    backup::note(&mut new, resource.status, transfers.backup, now);
    if let Some(credentials) = credentials {
        credentials.note(&mut new);
    }
    if let Some(config) = resource.config {
        status::note_directives(&mut new, config);
    }
    new
}

async fn announce(platform: &impl Platform, event: Event) {
    event.log();
    platform.record_event(event).await;
}
