//! Decides what the operator does next. A plan is a pure function of the spec and one observation:
//! it has no clock, no I/O and no memory, so the operator may be stopped between any two actions.
//!
//! The nodes of one observation answered at slightly different moments. Every rule therefore waits
//! when their accounts contradict each other, and acts only on what stays true.
//!
//! | Modules | Job |
//! |---|---|
//! | [`model`] | What a pass observes |
//! | `action`, `finding` | What a plan is made of |
//! | `members`, `change` | Rules for any kind of resource: passwords, directives, rolls, sizes |
//! | [`cluster`], [`sentinel`] | The plans for a RedisCluster and for a RedisSentinel |

mod action;
mod change;
pub mod cluster;
mod finding;
mod members;
pub mod model;
pub mod sentinel;

use std::collections::BTreeMap;

pub use action::{Action, Claim, Promotion, Step};
pub use finding::{Finding, Reason};

use model::{Group, Place, Slots};

/// The numbers that the spec asks for.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub shards: u32,
    /// For each shard, beside its primary.
    pub replicas: u32,
    /// The spec was refused, so what runs is healed and nothing is taken away from it.
    pub is_refused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Primary,
    Replica,
    Sentinel,
}

#[derive(Debug, Default)]
pub struct Plan {
    /// How many members each group should run now. The platform removes a group that is not here.
    pub sizes: BTreeMap<Group, u32>,
    /// To be done in order.
    pub actions: Vec<Action>,
    /// The role of each member that is known to have one, or known to have none.
    pub roles: BTreeMap<Place, Option<Role>>,
    pub shards: Vec<ShardReport>,
    /// The figure of the scale subresource: shards that hold data, or replicas in sync.
    pub scale: u32,
    /// How many slots must still move, if that can be told.
    pub slots_to_move: Option<u32>,
    /// How many members are needed, and how many of those run the current spec.
    pub nodes: u32,
    pub updated_nodes: u32,
    /// Whether every key is served.
    pub available: bool,
    /// Every way in which what runs differs from the spec.
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShardReport {
    pub primary: Option<String>,
    /// The members that are in sync with it.
    pub replicas: Vec<String>,
    pub slots: Slots,
}
