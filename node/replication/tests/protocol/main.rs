//! One node's protocol, driven by hand. Whole nodes meet in `node/simulation`.

mod handovers;
mod leases;
mod node;
mod replicas;
mod syncs;
