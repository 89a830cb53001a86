//! From directives to the protocol's settings.

use std::net::IpAddr;

use keyfleet_cluster::{Address, BUS_PORT_OFFSET, MAX_SECRETS, Settings};
use keyfleet_config::Config;

/// Timeouts are multiplied and added to the time, so a longer one counts as this: about a year.
const MAX_NODE_TIMEOUT_MS: u64 = 1 << 35;

/// `None` when `port` is too high to leave room for it.
pub fn bus_port(config: &Config) -> Option<u16> {
    let port = if config.tls_cluster { config.tls_port } else { config.port };
    if config.cluster_port == 0 { port.checked_add(BUS_PORT_OFFSET) } else { Some(config.cluster_port) }
}

/// Names a directive whose value a cluster cannot use, and says why.
pub fn check(config: &Config) -> Result<(), (&'static str, String)> {
    let ip = &config.cluster_announce_ip;
    if !ip.is_empty() && ip.parse::<IpAddr>().is_err() {
        Err(("cluster-announce-ip", "it must be an IP address; cluster-announce-hostname takes a name".into()))
    } else if !config.cluster_secret.is_empty() && !(1..=MAX_SECRETS).contains(&secrets(config).len()) {
        Err(("cluster-secret", format!("it must have from 1 to {MAX_SECRETS} words")))
    } else if config.tls_port == 0 && (config.tls_cluster || config.tls_replication) {
        Err(("tls-port", "a cluster with tls-cluster or tls-replication needs it".into()))
    } else if config.port == 0 && config.tls_port != 0 && !(config.tls_cluster && config.tls_replication) {
        Err(("port", "a cluster without a plain port needs both tls-cluster and tls-replication".into()))
    } else {
        Ok(())
    }
}

pub fn from_config(config: &Config, bus_port: u16) -> Settings {
    let announced_or = |announced, real| if announced == 0 { real } else { announced };
    Settings {
        address: Address {
            ip: config.cluster_announce_ip.parse().ok(),
            port: announced_or(config.cluster_announce_port, config.port),
            tls_port: announced_or(config.cluster_announce_tls_port, config.tls_port),
            bus_port: announced_or(config.cluster_announce_bus_port, bus_port),
        },
        hostname: config.cluster_announce_hostname.clone(),
        human_name: config.cluster_announce_human_nodename.clone(),
        tls: config.tls_cluster,
        node_timeout_ms: config.cluster_node_timeout.min(MAX_NODE_TIMEOUT_MS),
        ping_interval_ms: Some(config.cluster_ping_interval).filter(|interval| *interval > 0),
        replica_validity_factor: config.cluster_replica_validity_factor,
        replication_ping_period_ms: config.repl_ping_replica_period * 1000,
        replica_no_failover: config.cluster_replica_no_failover,
        migration_barrier: config.cluster_migration_barrier,
        allow_replica_migration: config.cluster_allow_replica_migration,
        require_full_coverage: config.cluster_require_full_coverage,
        allow_reads_when_down: config.cluster_allow_reads_when_down,
        allow_shard_channels_when_down: config.cluster_allow_pubsubshard_when_down,
        safe_restart: config.safe_restart,
        fast_failover: config.fast_failover,
        // A restarted primary cannot compare its data with replicas that it cannot find.
        resolve_hostnames: config.cluster_resolve_hostnames || config.safe_restart,
    }
}

/// The bus secrets: none, one, or a few while one replaces another.
pub fn secrets(config: &Config) -> Vec<Vec<u8>> {
    config.cluster_secret.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(Vec::from).collect()
}
