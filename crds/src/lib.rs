//! The `keyfleet.io/v1` API. Nothing here talks to Kubernetes or to a node.
//!
//! - [`RedisCluster`], [`RedisSentinel`], [`RedisBackup`] and their parts are the source of the CRDs and of the API reference.
//! - [`Invalid`] is what the Rust twins of the CRD's rules return, for use without an API server.
//! - [`yaml`] reads manifests, and [`generated`] renders the files that are made from the types.

mod access;
mod backup;
mod bootstrap;
mod cluster;
mod common;
pub mod generated;
mod kind;
mod parts;
mod reference;
mod sentinel;
mod status;
mod validate;
pub mod yaml;

pub use access::{ExternalAccess, NetworkPolicy, ServiceType, Tls, User};
pub use backup::{Backup, BackupPhase, BackupStatus, BackupSummary, Location, RedisBackup, RedisBackupSpec};
pub use bootstrap::{Bootstrap, BootstrapPhase, BootstrapStatus, Import};
pub use cluster::{MAX_REPLICAS, MAX_SHARDS, RedisCluster, RedisClusterSpec};
pub use common::Common;
pub use kind::{Kind, Spec};
pub use parts::{Auth, OWNED_DIRECTIVES, Resources, Scalar, Storage, quantity, size_in_bytes};
pub use sentinel::{MAX_SENTINELS, RedisSentinel, RedisSentinelSpec, Sentinels};
pub use status::{Condition, ShardStatus, Status};
pub use validate::Invalid;
