//! Brings a resource's StatefulSets, Services and other objects in line with its spec.

use std::collections::BTreeMap;

use keyfleet_planner::model::{Group, Place};
use keyfleet_planner::{Finding, Reason};
use kube::{Client, ResourceExt};

use super::apply;
use super::children::Children;
use super::objects::{Blueprint, Kind, exposure};

/// Succeeds only if every object was already as the spec wants it.
pub(super) async fn write_objects(
    client: &Client,
    blueprint: &Blueprint<'_>,
    sizes: &BTreeMap<Group, u32>,
    children: &Children,
) -> Result<(), Finding> {
    let owner = blueprint.owner;
    let paused = blueprint.topology.common().paused;
    let objects = blueprint.objects(sizes, |group| children.first_claim_size(group));
    let mut left_over: Vec<_> = children.written().collect();
    let mut outcome = Ok(());
    let mut objects = objects.map_err(|invalid| Reason::InvalidSpec.because(invalid))?;
    objects.extend(exposure::objects(owner, blueprint.topology, sizes, client.default_namespace()));
    for object in objects {
        let position = left_over.iter().position(|(kind, live)| *kind == object.kind && live.name_any() == object.name);
        let live = position.map(|position| left_over.swap_remove(position).1);
        let was_behind =
            !apply::is_current(&object, live) && (paused || apply::apply(client, owner, &object, live).await?);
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
                apply::delete(client, kind, &live.metadata).await?;
            }
            outcome =
                outcome.and(Err(Reason::Scaling.because(format!("{kind:?} {} is being removed", live.name_any()))));
        }
    }
    outcome
}
