//! What a RedisCluster is made of.

use std::collections::BTreeMap;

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
        let fixed = [
            ("cluster-enabled", "yes"),
            // A replica stays in the shard that its name says.
            ("cluster-allow-replica-migration", "no"),
            ("cluster-node-timeout", "5000"),
            // One lost shard should not stop the others.
            ("cluster-require-full-coverage", "no"),
            ("fast-failover", "yes"),
        ];
        fixed.map(|(name, value)| (name, value.to_owned())).into()
    }

    fn owned_directives(&self) -> &'static [&'static str] {
        &[]
    }

    fn arguments(&self, _: Group, site: &Site) -> Vec<String> {
        let mut arguments = vec!["--cluster-secret-file", &site.link_secret_file, "--cluster-announce-ip", &site.ip];
        arguments.extend(site.hostname.iter().flat_map(|name| ["--cluster-announce-hostname", name]));
        arguments.into_iter().map(str::to_owned).collect()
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
