//! The keyspace, its value types and its snapshots.
