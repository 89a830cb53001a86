//! The directives and arguments that the operator gives nodes, before a user's `config` overrides any.

use keyfleet_planner::model::KnownAs;

pub type DirectiveList = &'static [(&'static str, &'static str)];

/// For every node with data.
pub const DEFAULTS: DirectiveList =
    &[("safe-restart", "yes"), ("shutdown-handover", "yes"), ("repl-diskless-sync-delay", "0")];

/// The append-only file holds the data. An hourly snapshot is there to be copied, and the one at
/// shutdown keeps the data if `appendonly` is being turned off.
pub const WITH_STORAGE: DirectiveList = &[("appendonly", "yes"), ("save", "3600 1")];
pub const WITHOUT_STORAGE: DirectiveList = &[("save", "")];

/// Sentinels say hello every two seconds, so less would stop the writes of a primary without replicas.
const MIN_ISOLATION_MS: u32 = 3000;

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

/// How the sentinels of a RedisSentinel watch its primary.
pub struct Monitoring {
    pub master_name: String,
    pub quorum: u32,
    pub down_after_milliseconds: u32,
    pub failover_timeout: u32,
    pub parallel_syncs: u32,
}

pub fn cluster_directives() -> Vec<(&'static str, String)> {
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

pub fn cluster_arguments(site: &Site) -> Vec<String> {
    let mut arguments = vec!["--cluster-secret-file", &site.link_secret_file, "--cluster-announce-ip", &site.ip];
    arguments.extend(site.hostname.iter().flat_map(|name| ["--cluster-announce-hostname", name]));
    arguments.into_iter().map(str::to_owned).collect()
}

/// For a server of a RedisSentinel.
pub fn server_arguments(site: &Site) -> Vec<String> {
    let mut arguments = vec!["--deployment-id", &site.deployment];
    arguments.extend(site.hostname.iter().flat_map(|name| ["--replica-announce-ip", name]));
    arguments.into_iter().map(str::to_owned).collect()
}

impl Monitoring {
    /// Those of SENTINEL SET, apart from the quorum.
    pub fn options(&self) -> Vec<(&'static str, u32)> {
        vec![
            ("down-after-milliseconds", self.down_after_milliseconds),
            ("failover-timeout", self.failover_timeout),
            ("parallel-syncs", self.parallel_syncs),
        ]
    }

    pub fn isolation_timeout_ms(&self) -> u32 {
        self.down_after_milliseconds.max(MIN_ISOLATION_MS)
    }

    pub fn server_directives(&self) -> Vec<(&'static str, String)> {
        vec![("demotion-closes-clients", "yes".into()), ("isolation-timeout", self.isolation_timeout_ms().to_string())]
    }

    pub fn sentinel_arguments(&self, site: &Site) -> Vec<String> {
        let mut arguments = vec!["--deployment-id", &site.deployment];
        arguments.extend(["--sentinel", "--sentinel-state-file", "sentinel.conf"]);
        arguments.extend(["--safe-restart", "yes", "--fast-failover", "yes"]);
        // A line is one argument, so that a name which starts with a dash is not taken for an option.
        let lines = self.sentinel_lines(site).into_iter().map(|line| format!("--sentinel {line}"));
        arguments.into_iter().map(str::to_owned).chain(lines).collect()
    }

    /// A new sentinel takes the first server for the primary, and knows all the others. From them it hears
    /// of a failover, and after a cold start it compares them all, whether or not the operator runs.
    fn sentinel_lines(&self, site: &Site) -> Vec<String> {
        let name = &self.master_name;
        let mut lines = Vec::new();
        if let Some(hostname) = &site.hostname {
            lines.extend([
                "resolve-hostnames yes".into(),
                "announce-hostnames yes".into(),
                format!("announce-ip {hostname}"),
            ]);
        }
        lines.extend(site.servers.iter().enumerate().map(|(index, server)| match index {
            0 => format!("monitor {name} {} {} {}", server.host, server.port, self.quorum),
            _ => format!("known-replica {name} {} {}", server.host, server.port),
        }));
        lines.extend(self.options().iter().map(|(option, value)| format!("{option} {name} {value}")));
        lines
    }
}
