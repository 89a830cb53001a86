//! What a RedisCluster is made of.

use std::collections::BTreeMap;

use keyfleet_control::launch;
use keyfleet_crds::{Common, RedisClusterSpec};
use keyfleet_planner::model::{Group, Observation};
use keyfleet_planner::{Goal, Plan, Role};

use super::{Mode, Service, Site, Topology};

impl Topology for RedisClusterSpec {
    fn common(&self) -> &Common {
        &self.common
    }

    fn shape(&self) -> BTreeMap<Group, u32> {
        (0..self.shards).map(|shard| (Group::Shard(shard), self.replicas + 1)).collect()
    }

    fn plan(&self, is_refused: bool, observation: &Observation) -> Plan {
        keyfleet_planner::cluster::plan(Goal { shards: self.shards, replicas: self.replicas, is_refused }, observation)
    }

    fn mode(&self, _: Group) -> Mode {
        Mode::Cluster
    }

    fn directives(&self) -> Vec<(&'static str, String)> {
        launch::cluster_directives()
    }

    fn owned_directives(&self) -> &'static [&'static str] {
        &[]
    }

    fn arguments(&self, _: Group, site: &Site) -> Vec<String> {
        launch::cluster_arguments(site)
    }

    fn services(&self) -> &'static [Service] {
        &[
            Service { suffix: "", role: None, mode: Mode::Cluster },
            Service { suffix: "-replicas", role: Some(Role::Replica), mode: Mode::Cluster },
        ]
    }

    fn scaled_role(&self) -> Role {
        Role::Primary
    }

    fn client_command(&self, port: u16) -> String {
        format!("redis-cli -c -p {port}")
    }
}
