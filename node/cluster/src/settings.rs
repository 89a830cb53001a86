//! What the server tells the protocol: its directives and the state of its data.

use keyfleet_position::Position;

use crate::Millis;
use crate::node::Address;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What to announce. With no IP address, peers use the one they see.
    pub address: Address,
    pub hostname: String,
    pub human_name: String,
    /// Whether the cluster's main port, in packets and in CLUSTER NODES, is the TLS one.
    pub tls: bool,
    pub node_timeout_ms: Millis,
    /// Overrides the pace that suits the cluster's size.
    pub ping_interval_ms: Option<Millis>,
    pub replica_validity_factor: u64,
    pub replication_ping_period_ms: Millis,
    pub replica_no_failover: bool,
    pub migration_barrier: usize,
    pub allow_replica_migration: bool,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_shard_channels_when_down: bool,
    pub safe_restart: bool,
    pub fast_failover: bool,
    pub resolve_hostnames: bool,
}

/// Redis's defaults.
impl Default for Settings {
    fn default() -> Self {
        Self {
            address: Address { ip: None, port: 6379, tls_port: 0, bus_port: 16379 },
            hostname: String::new(),
            human_name: String::new(),
            tls: false,
            node_timeout_ms: 15_000,
            ping_interval_ms: None,
            replica_validity_factor: 10,
            replication_ping_period_ms: 10_000,
            replica_no_failover: false,
            migration_barrier: 1,
            allow_replica_migration: true,
            require_full_coverage: true,
            allow_reads_when_down: false,
            allow_shard_channels_when_down: true,
            safe_restart: false,
            fast_failover: false,
            resolve_hostnames: false,
        }
    }
}

/// This node's data, as far as the protocol cares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dataset {
    /// How much of the shard's replication stream the data reflects.
    pub offset: u64,
    /// What ranks the data among the other copies.
    pub position: Position,
    pub has_keys: bool,
    /// The data is still being read, so the other fields say nothing yet.
    pub loading: bool,
    /// This node is a replica, has synced with its present primary and is following it.
    pub link_up: bool,
    /// How long nothing has come on that link. A dead one can seem to be up for a long time.
    pub link_silent_ms: Millis,
    /// A command is running, which no pause can stop, so the offset is not final.
    pub busy: bool,
    /// There should be an AOF, and a restart would not find this data in it yet.
    pub aof_incomplete: bool,
}
