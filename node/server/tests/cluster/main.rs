//! Clusters of real processes, ours and other servers'.

mod bus;
mod commands;
mod create;
mod failover;
mod fleet;
mod load;
mod migrate;
mod mixed;
mod moved_values;
mod moves;
mod moves_and_memory;
mod outside;
mod positions;
mod tls;
