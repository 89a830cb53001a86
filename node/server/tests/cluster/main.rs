//! Clusters of real processes, ours and other servers'.

mod bus;
mod commands;
mod create;
mod failover;
mod fleet;
mod load;
mod migrate;
mod mixed;
mod moves;
mod outside;
mod positions;
mod tls;
