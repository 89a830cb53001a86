//! Runs nodes as pods: the controller and everything else that talks to the API server.

mod apply;
mod backup_watch;
mod backups;
mod cache;
mod children;
mod events;
mod health;
mod metrics;
mod movers;
mod names;
mod objects;
mod outside;
mod platform;
mod pods;
mod provision;
mod resource;
mod scope;
mod secrets;
mod volumes;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use keyfleet_crds::Kind;
use kube::api::DynamicObject;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Client, ResourceExt};
use kube_lease_manager::{LeaseManagerBuilder, LeaseManagerError};
use tokio::sync::mpsc;
use tracing::{Instrument, info, info_span, warn};

use backup_watch::BackupWatch;
use cache::Cache;
use metrics::Metrics;
use platform::{Pods, Shared};
use resource::Watched;
use scope::Scope;

use crate::node_config::NodeConfig;
use crate::{pass, topology};

const LEASE_NAME: &str = "keyfleet-operator";
const LEASE_SECONDS: u64 = 15;
const LEASE_RENEW_EARLY_SECONDS: u64 = 7;
const LEASE_RELEASE_DEADLINE: Duration = Duration::from_secs(5);

/// For each kind of resource.
const MAX_PARALLEL_PASSES: u16 = 64;
const MAX_QUEUED_CHANGES: usize = 1024;

#[derive(clap::Args)]
pub struct Options {
    /// The image of nodes whose resource names none
    #[arg(long, value_name = "IMAGE")]
    node_image: String,

    /// The image of the pods that take and restore backups and that import: the operator's own
    #[arg(long, value_name = "IMAGE")]
    mover_image: Option<String>,

    /// Manage only this namespace; give it once for each [default: all namespaces]
    #[arg(long = "watch-namespace", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    namespaces: Vec<String>,

    /// The port of /healthz and /metrics
    #[arg(long, default_value_t = 8080, value_name = "PORT")]
    http_port: u16,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot find a Kubernetes cluster (to run without one, use `keyfleet-operator local FILE`): {0}")]
    NoCluster(kube::Error),
    #[error("cannot take part in leader election")]
    Lease(#[from] LeaseManagerError),
    #[error("another operator has taken the lease")]
    Deposed,
    #[error("cannot listen on port {0}")]
    Listen(u16, #[source] io::Error),
    #[error("cannot listen for signals")]
    Signals(#[from] io::Error),
}

/// Waits to become the leader, then manages resources until it is told to stop or loses the lease.
pub async fn run(options: Options) -> Result<(), Error> {
    let stop = crate::signals::stop_requested()?;
    let client = Client::try_default().await.map_err(Error::NoCluster)?;
    let (metrics, scopes) = (Arc::new(Metrics::new()), Scope::list(options.namespaces.clone()));
    health::serve(options.http_port, metrics.clone()).await.map_err(|error| Error::Listen(options.http_port, error))?;

    let identity = std::env::var("HOSTNAME").unwrap_or_else(|_| LEASE_NAME.to_owned());
    let lease = LeaseManagerBuilder::new(client.clone(), LEASE_NAME)
        .with_namespace(client.default_namespace())
        .with_identity(format!("{identity}_{:08x}", fastrand::u32(..)))
        .with_duration(LEASE_SECONDS)
        .with_grace(LEASE_RENEW_EARLY_SECONDS);
    let (mut is_leader, lease_task) = lease.build().await?.watch().await;

    let lead = async {
        info!("waiting for the lease");
        if is_leader.wait_for(|leads| *leads).await.is_ok() {
            info!("leading");
            metrics.is_leader.set(1);
            let controls = scopes.iter().map(|scope| control(client.clone(), scope, &options, &metrics));
            tokio::select! {
                _ = futures::future::join_all(controls) => {}
                _ = is_leader.wait_for(|leads| !*leads) => {}
            }
        }
    };
    let outcome = tokio::select! {
        () = lead => Err(Error::Deposed),
        () = stop => Ok(()),
    };
    // Closing the channel releases the lease, so that a successor need not wait for it to expire.
    drop(is_leader);
    if !matches!(tokio::time::timeout(LEASE_RELEASE_DEADLINE, lease_task).await, Ok(Ok(Ok(_)))) {
        warn!("the lease was not released, and will expire");
    }
    outcome
}

async fn control(client: Client, scope: &Scope, options: &Options, metrics: &Arc<Metrics>) {
    let (senders, receivers): (Vec<_>, Vec<_>) =
        Kind::ALL.map(|_| mpsc::channel(MAX_QUEUED_CHANGES)).into_iter().unzip();
    let backups = BackupWatch::start(&client, scope, senders.clone());
    let cache = Cache::start(&client, scope, senders).await;
    let node_image = options.node_image.clone();
    let mover_image = options.mover_image.clone();
    let shared = Arc::new(Shared { client, cache, backups, node_image, mover_image });
    let controllers = Kind::ALL.into_iter().zip(receivers);
    let control = |(kind, changes)| control_kind(kind, scope, changes, shared.clone(), metrics);
    futures::future::join_all(controllers.map(control)).await;
}

/// Resources are watched untyped, so that one that cannot be read does not end the watch on the rest.
async fn control_kind(
    kind: Kind,
    scope: &Scope,
    mut changes: mpsc::Receiver<cache::Change>,
    shared: Arc<Shared>,
    metrics: &Arc<Metrics>,
) {
    let api = scope.api(&shared.client, &kind.resource());
    let changes = futures::stream::poll_fn(move |task| changes.poll_recv(task));
    let changes = changes.map(move |it| ObjectRef::new_with(&it.resource, kind.resource()).within(&it.namespace));
    let controller = Controller::new_with(api, watcher::Config::default(), kind.resource());
    metrics.describe(kind, controller.store());
    let reconcile = |object, shared| reconcile(kind, object, shared, metrics.clone());
    controller
        .with_config(controller::Config::default().concurrency(MAX_PARALLEL_PASSES))
        .reconcile_on(changes)
        .run(reconcile, |_, _, _| Action::requeue(pass::RETRY_AFTER), shared)
        .for_each(async |outcome| match outcome {
            Err(controller::Error::QueueError(error)) => warn!("cannot watch {kind:?}s: {error}"),
            Err(controller::Error::ReconcilerFailed(error, resource)) => warn!("{resource}: {error}"),
            _ => {}
        })
        .await;
}

type PassError = pass::Error<kube::Error>;

async fn reconcile(
    kind: Kind,
    object: Arc<DynamicObject>,
    shared: Arc<Shared>,
    metrics: Arc<Metrics>,
) -> Result<Action, PassError> {
    let start = Instant::now();
    let name = format!("{}/{}", object.namespace().unwrap_or_default(), object.name_any());
    let action = match Watched::read(kind, &object) {
        Err(error) => {
            warn!("{kind:?} {name} cannot be read: {error}");
            Ok(Action::await_change())
        }
        Ok(_) if object.metadata.deletion_timestamp.is_some() => Ok(Action::await_change()),
        Ok(watched) => run_pass(&shared, &watched).instrument(info_span!("pass", ?kind, %name)).await.map(|outcome| {
            metrics.plans.observe(outcome.planning_time.as_secs_f64());
            Action::requeue(outcome.pause)
        }),
    };
    metrics.note_pass(kind, action.is_ok(), start.elapsed());
    action
}

async fn run_pass(shared: &Shared, watched: &Watched) -> Result<pass::Outcome, PassError> {
    let config = watched.spec.validate().and_then(|()| NodeConfig::of(topology::of(&watched.spec)));
    let reading = tokio::time::timeout(pass::DEADLINE, Pods::read(shared, watched));
    let mut pods = reading.await.map_err(|_| PassError::Deadline)??;
    pass::run(&mut pods, &watched.resource(&config)).await
}
