//! Keyfleet on real Kubernetes, installed with Helm and driven with kubectl. `make e2e` runs it.
//!
//! Every test is ignored by default, so that a plain `cargo test` never touches the cluster that
//! your kubeconfig points at. They run one at a time, since some stop the operator or a host.

mod changing;
mod cluster;
mod creating;
mod data;
mod healing;
mod hosts;
mod load;
mod long;
mod manuals;
mod monitoring;
mod operator;
mod plugin;
mod refusing;
mod scaling;
mod security;
mod sentinel;
mod tools;
mod transfer;
