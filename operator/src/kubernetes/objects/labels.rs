//! The labels and annotations on what the operator makes.

use std::collections::BTreeMap;

use keyfleet_planner::Role;
use keyfleet_planner::model::Group;

pub const NAME: &str = "keyfleet.io/name";
pub const SHARD: &str = "keyfleet.io/shard";
pub const ROLE: &str = "keyfleet.io/role";
/// On the pod of a mover: the name of its resource.
pub const MOVER_OF: &str = "keyfleet.io/mover-of";
pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "keyfleet-operator";

/// An annotation on pods: the revision of the spec that they were started from.
pub const REVISION: &str = "keyfleet.io/revision";
/// An annotation on pods: a digest of the certificates that they should have.
pub const CERTIFICATE: &str = "keyfleet.io/certificate";
/// An annotation on objects: a digest of what the operator last wrote.
pub const FINGERPRINT: &str = "keyfleet.io/fingerprint";

type Labels = BTreeMap<String, String>;

pub fn common(name: &str) -> Labels {
    Labels::from([(NAME.into(), name.into()), (MANAGED_BY.into(), MANAGER.into())])
}

/// Also a StatefulSet's selector, so it can never change.
pub fn of_group(name: &str, group: Group) -> Labels {
    let mut labels = common(name);
    labels.insert(SHARD.into(), group.to_string());
    labels
}

pub fn role(role: Role) -> &'static str {
    match role {
        Role::Primary => "primary",
        Role::Replica => "replica",
        Role::Sentinel => "sentinel",
    }
}
