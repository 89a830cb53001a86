//! One resource's objects, as the cache had them when a pass began.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use keyfleet_crds::MAX_SHARDS;
use keyfleet_planner::model::{Group, Place};
use kube::ResourceExt;
use kube::api::DynamicObject;

use super::apply::check_ownership;
use super::cache::Cache;
use super::objects::{DATA_VOLUME, Kind, Owner, labels};

pub(super) struct Children {
    pub pods: BTreeMap<Place, Pod>,
    /// Without those that are being deleted.
    pub claims: BTreeMap<Place, DynamicObject>,
    /// The StatefulSets that this very resource owns.
    pub sets: BTreeMap<Group, DynamicObject>,
    /// Untyped, so that fields newer than this build still take part in comparisons.
    others: Vec<(Kind, DynamicObject)>,
}

impl Children {
    pub fn read(cache: &Cache, owner: &Owner) -> serde_json::Result<Self> {
        let is_possible = |group: &Group| !matches!(group, Group::Shard(number) if *number >= MAX_SHARDS);
        let place = |name: &str| Place::from_name(&owner.name, name).filter(|place| is_possible(&place.group));
        let pods = cache.list::<Pod>(Kind::Pod, owner)?.into_iter();
        let pods = pods.filter_map(|pod| Some((place(&pod.name_any())?, pod))).collect();
        let claims = cache.list::<DynamicObject>(Kind::Claim, owner)?.into_iter();
        let claims = claims
            .filter(|claim| claim.metadata.deletion_timestamp.is_none())
            .filter_map(|claim| Some((place(claim.name_any().strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)?, claim)));
        let sets = cache.list::<DynamicObject>(Kind::StatefulSet, owner)?.into_iter();
        let sets = sets.filter(|set| check_ownership(owner, "", &set.metadata).is_ok());
        let sets = sets.filter_map(|set| Some((owner.group_named(&set.name_any()).filter(is_possible)?, set)));
        let mut others = Vec::new();
        for kind in [Kind::ConfigMap, Kind::Service, Kind::Budget, Kind::NetworkPolicy] {
            others.extend(cache.list(kind, owner)?.into_iter().map(|object| (kind, object)));
        }
        Ok(Self { pods, claims: claims.collect(), sets: sets.collect(), others })
    }

    /// The objects of the kinds that the operator writes.
    pub fn written(&self) -> impl Iterator<Item = (Kind, &DynamicObject)> {
        let sets = self.sets.values().map(|set| (Kind::StatefulSet, set));
        sets.chain(self.others.iter().map(|(kind, object)| (*kind, object)))
    }

    /// Whether every StatefulSet makes its pods from this revision of the spec.
    pub fn have_revision(&self, revision: &str) -> bool {
        self.sets
            .values()
            .all(|set| set.data["spec"]["template"]["metadata"]["annotations"][labels::REVISION] == revision)
    }

    pub fn first_claim_size(&self, group: Group) -> Option<String> {
        let claim = &self.sets.get(&group)?.data["spec"]["volumeClaimTemplates"][0];
        claim["spec"]["resources"]["requests"]["storage"].as_str().map(str::to_owned)
    }
}
