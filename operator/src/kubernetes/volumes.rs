//! Grows volumes. A StatefulSet's claim template cannot change, so each claim is edited instead.

use keyfleet_crds::{Common, size_in_bytes};
use keyfleet_planner::{Finding, Reason};
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::apply::failure;
use super::children::Children;
use super::objects::{Kind, Owner};

pub(super) async fn grow(client: &Client, owner: &Owner, common: &Common, children: &Children) -> Result<(), Finding> {
    let Some(storage) = &common.storage else { return Ok(()) };
    let is_too_small = |claim: &&DynamicObject| {
        let requested = claim.data["spec"]["resources"]["requests"]["storage"].as_str().and_then(size_in_bytes);
        // Only a bound claim may be edited.
        claim.data["status"]["phase"] == "Bound" && requested.is_some() && requested < size_in_bytes(&storage.size)
    };
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), &owner.namespace, &Kind::Claim.resource());
    let patch = json!({"spec": {"resources": {"requests": {"storage": storage.size}}}});
    let too_small: Vec<_> = children.claims.values().filter(is_too_small).map(ResourceExt::name_any).collect();
    for claim in too_small {
        if common.paused {
            return Err(Reason::Settling.because(format!("claim {claim} is behind the spec")));
        }
        let grown = api.patch(&claim, &PatchParams::default(), &Patch::Merge(&patch)).await;
        grown.map_err(|error| failure(&format!("the growth of claim {claim}"), &error))?;
    }
    Ok(())
}
