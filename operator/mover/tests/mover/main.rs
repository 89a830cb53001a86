//! The mover on real nodes, real Redis servers and a real S3 server, all on loopback. It uses the
//! `keyfleet-node` in the target folder, so build that first.

mod backup;
mod buckets;
mod completeness;
mod harness;
mod import;
mod restore;
