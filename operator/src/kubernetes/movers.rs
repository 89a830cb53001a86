//! Movers as pods. They run in the resource's namespace, so a resource reaches only what its own pods
//! could: never the operator's files, token or cloud identity, nor its memory.

use std::net::SocketAddr;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use keyfleet_mover::{Report, Scheme, Stage, Work, check_url};
use keyfleet_planner::{Finding, Reason};
use kube::api::{DynamicObject, PostParams};
use kube::{Api, ResourceExt};

use super::apply::{check_ownership, failure};
use super::objects::{Kind, Owner, labels, mover};
use super::platform::Pods;
use super::pods;
use crate::access::Secrets;
use crate::access::accounts::OPERATOR_USER;
use crate::mover::PORT;
use crate::mover::protocol::{self, Verb};
use crate::pass::credentials;
use crate::transfer::{Movers, Order, Purpose, Seen};

/// A mover that has not started by then has failed, and holds up no reshard.
const START_DEADLINE: SignedDuration = SignedDuration::from_mins(5);

async fn find(api: &Api<Pod>, owner: &Owner, purpose: Purpose) -> Result<Option<Pod>, Finding> {
    let name = purpose.mover_name(&owner.name);
    let what = format!("Pod {name}");
    let Some(pod) = api.get_opt(&name).await.map_err(|error| failure(&what, &error))? else { return Ok(None) };
    check_ownership(owner, &what, &pod.metadata)?;
    Ok(Some(pod))
}

/// `password` is the operator's own at the resource's nodes.
async fn report(pod: &Pod, password: &str, cut_over: bool) -> Result<Report, String> {
    let name = pod.name_any();
    let status = pod.status.clone().unwrap_or_default();
    let ended =
        |stage, message: String| Ok(Report { stage, message: format!("pod {name} {message}"), ..Report::default() });
    let container = status.container_statuses.iter().flatten().find(|container| container.name == mover::CONTAINER);
    let state = container.and_then(|container| container.state.clone()).unwrap_or_default();
    if let Some(exit) = state.terminated {
        return match (serde_json::from_str(&exit.message.unwrap_or_default()), exit.reason.as_deref()) {
            (Ok(report), _) => Ok(report),
            (_, Some("OOMKilled")) => ended(Stage::Failed, "ran out of memory; raise resources.limits.memory".into()),
            _ => ended(Stage::Interrupted, format!("ended with code {}", exit.exit_code)),
        };
    } else if status.phase.as_deref() == Some("Failed") {
        return ended(Stage::Interrupted, format!("failed: {}", status.reason.unwrap_or_default()));
    } else if state.running.is_some() {
        let silent = || format!("pod {name} does not answer on port {PORT}");
        let host = status.pod_ip.and_then(|host| host.parse().ok()).ok_or_else(silent)?;
        let verb = if cut_over { Verb::CutOver } else { Verb::Report };
        return protocol::ask(SocketAddr::new(host, PORT), password.as_bytes(), verb).await.ok_or_else(silent);
    }
    let why = pods::trouble(pod).map_or("has not started".to_owned(), |trouble| format!("cannot start: {trouble}"));
    match pod.creation_timestamp().is_some_and(|time| Timestamp::now().duration_since(time.0) > START_DEADLINE) {
        true => ended(Stage::Failed, why),
        false => Err(format!("pod {name} {why}")),
    }
}

impl Movers for Pods<'_> {
    async fn look(&mut self, purpose: Purpose, cut_over: bool) -> Result<Option<Seen>, Finding> {
        let Some(pod) = find(&self.api(), self.owner(), purpose).await? else { return Ok(None) };
        let tag = pod.annotations().get(labels::FINGERPRINT).cloned().unwrap_or_default();
        let password = credentials::current(self).map(|it| it.own_password(OPERATOR_USER)).unwrap_or_default();
        Ok(Some(Seen { tag, report: report(&pod, &password, cut_over).await }))
    }

    async fn start(&mut self, purpose: Purpose, order: Order) -> Result<(), Finding> {
        let image = self.shared.mover_image.as_deref();
        let image = image.ok_or(Reason::Refused.because("the operator was started without --mover-image"))?;
        if let Work::Backup { url, .. } | Work::Restore { url } = &order.task.work
            && check_url(url) == Ok(Scheme::File)
            && order.claim_name.is_none()
        {
            return Err(Reason::InvalidSpec.because(format!("{}.claimName: is required with a file URL", order.field)));
        }
        if let Some(name) = &order.secret_name {
            self.require(&format!("{}.secretName", order.field), name).await?;
        }
        let owner = self.owner();
        let name = purpose.mover_name(&owner.name);
        let manifest = mover::manifest(owner, self.watched.spec.common(), &name, image, &order);
        let pod: DynamicObject = serde_json::from_value(manifest).expect("it has a kind and metadata");
        let api = Api::<DynamicObject>::namespaced_with(self.client().clone(), &owner.namespace, &Kind::Pod.resource());
        api.create(&PostParams::default(), &pod)
            .await
            .map(drop)
            .map_err(|error| failure(&format!("Pod {name}"), &error))
    }

    async fn remove(&mut self, purpose: Purpose) -> Result<(), Finding> {
        let pod = find(&self.api(), self.owner(), purpose).await?;
        let Some(pod) = pod.filter(|pod| pod.metadata.deletion_timestamp.is_none()) else {
            return Ok(());
        };
        pods::delete(&self.api(), &pod).await.map_err(|error| failure(&format!("Pod {}", pod.name_any()), &error))
    }
}
