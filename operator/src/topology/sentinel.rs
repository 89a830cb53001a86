//! What a RedisSentinel is made of.

use std::collections::BTreeMap;

use keyfleet_control::launch::{self, Monitoring};
use keyfleet_crds::{Common, RedisSentinelSpec, Sentinels};
use keyfleet_planner::model::{Group, Observation};
use keyfleet_planner::sentinel::{self, Goal};
use keyfleet_planner::{Plan, Role};

use super::{Mode, Service, Site, Topology};

fn monitoring(sentinels: &Sentinels) -> Monitoring {
    Monitoring {
        master_name: sentinels.master_name.clone(),
        quorum: sentinels.quorum(),
        down_after_milliseconds: sentinels.down_after_milliseconds,
        failover_timeout: sentinels.failover_timeout,
        parallel_syncs: sentinels.parallel_syncs,
    }
}

impl Topology for RedisSentinelSpec {
    fn common(&self) -> &Common {
        &self.common
    }

    fn shape(&self) -> BTreeMap<Group, u32> {
        [(Group::Shard(0), self.replicas + 1), (Group::Sentinels, self.sentinel.count)].into()
    }

    fn plan(&self, is_refused: bool, observation: &Observation) -> Plan {
        let goal = Goal {
            replicas: self.replicas,
            sentinels: self.sentinel.count,
            quorum: self.sentinel.quorum(),
            options: monitoring(&self.sentinel).options(),
            is_refused,
        };
        sentinel::plan(&goal, observation)
    }

    fn mode(&self, group: Group) -> Mode {
        if group == Group::Sentinels { Mode::Sentinel } else { Mode::Replicated }
    }

    fn directives(&self) -> Vec<(&'static str, String)> {
        monitoring(&self.sentinel).server_directives()
    }

    fn owned_directives(&self) -> &'static [&'static str] {
        &["deployment-id", "replica-announce-ip", "replica-announce-port"]
    }

    fn arguments(&self, group: Group, site: &Site) -> Vec<String> {
        match group {
            Group::Sentinels => monitoring(&self.sentinel).sentinel_arguments(site),
            Group::Shard(_) => launch::server_arguments(site),
        }
    }

    fn services(&self) -> &'static [Service] {
        &[
            Service { suffix: "", role: Some(Role::Primary), mode: Mode::Replicated },
            Service { suffix: "-replicas", role: Some(Role::Replica), mode: Mode::Replicated },
            Service { suffix: "-sentinel", role: Some(Role::Sentinel), mode: Mode::Sentinel },
        ]
    }

    fn scaled_role(&self) -> Role {
        Role::Replica
    }

    fn client_command(&self, port: u16) -> String {
        format!("redis-cli -p {port}")
    }
}
