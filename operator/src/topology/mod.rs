//! All that differs between the kinds of resource. Nothing here knows whether nodes are pods or
//! processes.

mod cluster;
mod sentinel;

use std::collections::BTreeMap;

use keyfleet_crds::{Common, Spec};
use keyfleet_planner::model::{Group, KnownAs, Observation};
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

/// What a member's process runs as, which decides how it is asked and commanded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Cluster,
    /// A server of a RedisSentinel.
    Replicated,
    Sentinel,
}

impl Mode {
    /// The named ports of its pod, beside `http`. Clients use the first.
    pub fn ports(self) -> &'static [(&'static str, u16)] {
        match self {
            Self::Cluster => &[("redis", 6379), ("bus", 16_379)],
            Self::Replicated => &[("redis", 6379)],
            Self::Sentinel => &[("sentinel", 26_379)],
        }
    }

    pub fn client_port(self) -> u16 {
        self.ports()[0].1
    }
}

/// Where a member runs. In a pod these are references that the kubelet fills in.
pub struct Site {
    pub ip: String,
    /// A name that stays when the address changes, if the platform has one.
    pub hostname: Option<String>,
    /// Holds the secret that this resource's nodes prove to each other.
    pub link_secret_file: String,
    /// A word that no other resource within reach has.
    pub deployment: String,
    /// The members of shard 0, which sentinels watch.
    pub servers: Vec<KnownAs>,
}

pub struct Service {
    /// Follows the resource's name.
    pub suffix: &'static str,
    /// None for any ready member.
    pub role: Option<Role>,
    pub mode: Mode,
}
