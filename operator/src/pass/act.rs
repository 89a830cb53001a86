//! Carries out a plan. An action that fails is planned again from the next observation.

use keyfleet_planner::{Action, Finding, Plan, Reason, Step};
use tracing::{debug, warn};

use super::{Event, Platform, announce};
use crate::nodes::{self, Nodes};

/// Adds each failure to the plan's findings, and says whether anything was done.
pub(super) async fn carry_out(platform: &mut impl Platform, nodes: &mut Nodes, name: &str, plan: &mut Plan) -> bool {
    let unrouted = platform.route_clients(plan).await;
    plan.findings.extend(unrouted);
    let mut done = Vec::new();
    for action in &plan.actions {
        let sentence = format!("{} {}", action.at.name(name), action.step);
        match perform(platform, nodes, action, &sentence).await {
            Ok(true) => done.push((&action.step, sentence)),
            Ok(false) => {}
            Err(finding) => {
                warn!("{}", finding.message);
                plan.findings.push(finding);
            }
        }
    }
    let has_acted = !done.is_empty();
    // Events come last, since recording one can be slow and the next action may be urgent.
    for (step, note) in done {
        match step.reason() {
            Some(reason) => {
                announce(platform, Event { is_warning: step.loses_data(), reason: reason.to_owned(), note }).await;
            }
            None => debug!("{note}"),
        }
    }
    has_acted
}

async fn perform(
    platform: &mut impl Platform,
    nodes: &mut Nodes,
    action: &Action,
    sentence: &str,
) -> Result<bool, Finding> {
    let failed = |reason: Reason, cause: String| reason.because(format!("failed: {sentence}: {cause}"));
    match &action.step {
        Step::DiscardVolume => return platform.discard_volume(action.at).await,
        Step::Replace => platform.replace(action.at).await.map_err(|cause| failed(Reason::Settling, cause))?,
        step => nodes.act(action).await.map_err(|error| {
            // A node that refuses a directive will refuse it again.
            let is_final = matches!((step, &error), (Step::Configure(_), nodes::Error::Refused(_)));
            failed(if is_final { Reason::Refused } else { Reason::Settling }, error.to_string())
        })?,
    }
    Ok(true)
}
