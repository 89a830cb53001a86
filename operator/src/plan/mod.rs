//! Decides what to do next. A plan is a pure function of the spec and one observation: it has no
//! clock, no I/O and no memory, so the operator may be stopped between any two actions.
//!
//! The nodes of one observation answered at slightly different moments. Every rule therefore waits
//! when their accounts contradict each other, and acts only on what stays true.

mod action;
mod change;
mod health;
mod membership;
mod recovery;
mod roles;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use keyfleet_crds::ShardStatus;

pub use action::{Action, Claim, Promotion, Step};
pub use health::{Finding, Reason};

use crate::model::{Observation, Place};
use survey::Survey;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Primary,
    Replica,
}

#[derive(Debug, Default)]
pub struct Plan {
    /// How many members each shard should run now.
    pub sizes: Vec<u32>,
    /// To be done in order.
    pub actions: Vec<Action>,
    /// The role of each member that is known to have one, or known to have none.
    pub roles: BTreeMap<Place, Option<Role>>,
    pub shards: Vec<ShardStatus>,
    /// Whether every slot is served.
    pub available: bool,
    /// Every way in which the cluster differs from the spec.
    pub findings: Vec<Finding>,
}

/// Plans the next steps towards `replicas` replicas for each observed shard.
pub fn plan(replicas: u32, observation: &Observation) -> Plan {
    let survey = Survey::new(observation);
    let mut actions = membership::set_passwords(&survey);
    // Founding comes before meeting, because only a node that knows no other can be given an epoch.
    actions.extend(roles::found_shards(&survey));
    actions.extend(membership::meet(&survey));
    actions.extend(recovery::recover(&survey));
    actions.extend(roles::attach_replicas(&survey));
    actions.extend(roles::fill_gaps(&survey));
    actions.extend(membership::forget(&survey));
    actions.extend(change::roll_and_scale(&survey, replicas, observation.can_roll));
    Plan {
        sizes: survey.shards.iter().map(|shard| change::size(shard, replicas)).collect(),
        actions,
        roles: health::roles(&survey),
        shards: survey.shards.iter().map(health::shard_status).collect(),
        available: health::unserved(&survey).is_empty(),
        findings: health::findings(&survey, replicas),
    }
}
