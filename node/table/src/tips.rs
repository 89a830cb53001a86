//! The tips that several commands give a cluster client: where to send them, and how to join the replies.

pub const ALL_NODES_SUCCEED: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
pub const ALL_SHARDS_SUCCEED: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
pub const ONE_SHARD_SUCCEEDS: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];
/// Each shard gives a report of its own.
pub const SHARD_REPORTS: &[&str] = &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
