//! What a RedisSentinel is made of.

use std::collections::BTreeMap;

use keyfleet_crds::{Common, RedisSentinelSpec, Sentinels};
use keyfleet_planner::model::{Group, Observation};
use keyfleet_planner::sentinel::{self, Goal};
use keyfleet_planner::{Plan, Role};

use super::{Mode, Service, Site, Topology};

/// Sentinels say hello every two seconds, so less would stop the writes of a primary without replicas.
const MIN_ISOLATION_MS: u32 = 3000;

fn options(sentinels: &Sentinels) -> Vec<(&'static str, u32)> {
    vec![
        ("down-after-milliseconds", sentinels.down_after_milliseconds),
        ("failover-timeout", sentinels.failover_timeout),
        ("parallel-syncs", sentinels.parallel_syncs),
    ]
}

/// A new sentinel takes the first server for the primary, and knows all the others. From them it hears
/// of a failover, and after a cold start it compares them all, whether or not the operator runs.
fn sentinel_lines(sentinels: &Sentinels, site: &Site) -> Vec<String> {
    let name = &sentinels.master_name;
    let mut lines = Vec::new();
    if let Some(hostname) = &site.hostname {
        lines.extend([
            "resolve-hostnames yes".into(),
            "announce-hostnames yes".into(),
            format!("announce-ip {hostname}"),
        ]);
    }
    lines.extend(site.servers.iter().enumerate().map(|(index, server)| match index {
        0 => format!("monitor {name} {} {} {}", server.host, server.port, sentinels.quorum()),
        _ => format!("known-replica {name} {} {}", server.host, server.port),
    }));
    lines.extend(options(sentinels).iter().map(|(option, value)| format!("{option} {name} {value}")));
    lines
}

impl Topology for RedisSentinelSpec {
    fn common(&self) -> &Common {
        &self.common
    }

    fn shape(&self) -> BTreeMap<Group, u32> {
        [(Group::Shard(0), self.replicas + 1), (Group::Sentinels, self.sentinel.count)].into()
    }

    fn plan(&self, is_refused: bool, observation: &Observation) -> Plan {
        let (sentinels, quorum, options) = (self.sentinel.count, self.sentinel.quorum(), options(&self.sentinel));
        sentinel::plan(&Goal { replicas: self.replicas, sentinels, quorum, options, is_refused }, observation)
    }

    fn mode(&self, group: Group) -> Mode {
        if group == Group::Sentinels { Mode::Sentinel } else { Mode::Replicated }
    }

    fn directives(&self) -> Vec<(&'static str, String)> {
        let isolation_ms = self.sentinel.down_after_milliseconds.max(MIN_ISOLATION_MS);
        vec![("demotion-closes-clients", "yes".into()), ("isolation-timeout", isolation_ms.to_string())]
    }

    fn owned_directives(&self) -> &'static [&'static str] {
        &["deployment-id", "replica-announce-ip", "replica-announce-port"]
    }

    fn arguments(&self, group: Group, site: &Site) -> Vec<String> {
        let mut arguments = vec!["--deployment-id", &site.deployment];
        let mut lines = Vec::new();
        if group == Group::Sentinels {
            arguments.extend(["--sentinel", "--sentinel-state-file", "sentinel.conf"]);
            arguments.extend(["--safe-restart", "yes", "--fast-failover", "yes"]);
            lines = sentinel_lines(&self.sentinel, site);
        } else {
            arguments.extend(site.hostname.iter().flat_map(|name| ["--replica-announce-ip", name]));
        }
        // A line is one argument, so that a name which starts with a dash is not taken for an option.
        arguments.into_iter().map(str::to_owned).chain(lines.iter().map(|line| format!("--sentinel {line}"))).collect()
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
