//! All that differs between the kinds of resource. Nothing here knows whether nodes are pods or
//! processes.

mod cluster;
mod sentinel;

use std::collections::BTreeMap;

pub use keyfleet_control::Mode;
pub use keyfleet_control::launch::Site;
use keyfleet_crds::{Common, Spec};
use keyfleet_planner::model::{Group, Observation};
use keyfleet_planner::{Plan, Role};

/// A spec, as the platforms see it.
pub trait Topology: Sync {
    fn common(&self) -> &Common;

    /// The groups that it asks for, and how many members each is to have in the end.
    fn shape(&self) -> BTreeMap<Group, u32>;

    /// A spec that `is_refused` takes nothing away from what runs.
    fn plan(&self, is_refused: bool, observation: &Observation) -> Plan;

    fn mode(&self, group: Group) -> Mode;

    /// Directives for every node with data. `config` overrides those that the operator does not own.
    fn directives(&self) -> Vec<(&'static str, String)>;

    /// The directives that `config` may not set in this kind, beyond those that it may set in none.
    fn owned_directives(&self) -> &'static [&'static str];

    /// The arguments that a member needs beyond those of any node: its port, folder and password.
    fn arguments(&self, group: Group, site: &Site) -> Vec<String>;

    /// The Services for clients.
    fn services(&self) -> &'static [Service];

    /// The role of the members that the scale subresource counts.
    fn scaled_role(&self) -> Role;

    /// The command with which a person reaches a resource whose first node listens on `port`.
    fn client_command(&self, port: u16) -> String;
}

pub fn of(spec: &Spec) -> &dyn Topology {
    match spec {
        Spec::RedisCluster(spec) => spec,
        Spec::RedisSentinel(spec) => spec,
    }
}

pub struct Service {
    /// Follows the resource's name.
    pub suffix: &'static str,
    /// None for any ready member.
    pub role: Option<Role>,
    pub mode: Mode,
}
