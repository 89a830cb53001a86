//! The `keyfleet.io/v1` API. Nothing here talks to Kubernetes or to a node.
//!
//! - [`RedisCluster`] and its parts are the source of the CRD and of the API reference.
//! - [`Invalid`] is what the Rust twins of the CRD's rules return, for use without an API server.
//! - [`yaml`] reads manifests, and [`generated`] renders the files that are made from the types.

mod cluster;
pub mod generated;
mod parts;
mod reference;
mod status;
mod validate;
pub mod yaml;

pub use cluster::{MAX_NAME_CHARS, MAX_REPLICAS, MAX_SHARDS, RedisCluster, RedisClusterSpec};
pub use parts::{Auth, OWNED_DIRECTIVES, Resources, Scalar, Storage, size_in_bytes};
pub use status::{Condition, RedisClusterStatus, ShardStatus};
pub use validate::Invalid;
