//! `keyfleet_replication`'s protocol on real links and threads.
//!
//! | Modules | Job |
//! |---|---|
//! | `replicator` | Drives the protocol, and holds the engine to its role |
//! | `links` | The engine, as the protocol is shown it |
//! | `attempt`, `wire` | A replica's thread, which connects and loads a snapshot |
//! | `transfer` | A primary's thread, which makes one |
//! | `commands`, `waits` | REPLICAOF, PSYNC, REPLCONF, FAILOVER and ROLE; WAIT and WAITAOF |

mod attempt;
mod commands;
mod links;
mod replicator;
mod transfer;
mod waits;
mod wire;

pub use commands::commands;
pub use links::link_of;
pub use replicator::Replicator;
