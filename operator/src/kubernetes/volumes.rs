//! Grows volumes. A StatefulSet's claim template cannot change, so each claim is edited instead.

use keyfleet_crds::{Storage, size_in_bytes};
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, Client};
use serde_json::json;

use super::apply::failure;
use super::cache::Cache;
use super::objects::{DATA_VOLUME, Kind};
use crate::model::Observation;
use crate::plan::Finding;

/// The names of the members' claims that ask for less than `storage` does.
pub(super) fn too_small(cache: &Cache, namespace: &str, observation: &Observation, storage: &Storage) -> Vec<String> {
    let is_too_small = |claim: &DynamicObject| {
        let requested = claim.data["spec"]["resources"]["requests"]["storage"].as_str().and_then(size_in_bytes);
        // Only a bound claim may be edited.
        claim.data["status"]["phase"] == "Bound" && requested.is_some() && requested < size_in_bytes(&storage.size)
    };
    let members = observation.shards.iter().flat_map(|shard| &shard.members);
    let names = members.map(|member| format!("{DATA_VOLUME}-{}", member.name));
    names.filter(|name| cache.get(Kind::Claim, namespace, name).is_some_and(|claim| is_too_small(&claim))).collect()
}

pub(super) async fn grow(client: &Client, namespace: &str, claim: &str, storage: &Storage) -> Result<(), Finding> {
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &Kind::Claim.resource());
    let patch = json!({"spec": {"resources": {"requests": {"storage": storage.size}}}});
    let grown = api.patch(claim, &PatchParams::default(), &Patch::Merge(&patch)).await;
    grown.map(drop).map_err(|error| failure(&format!("the growth of claim {claim}"), &error))
}
