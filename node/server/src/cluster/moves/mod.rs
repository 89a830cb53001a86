//! `keyfleet_replication`'s slot moves on the real engine, sockets and threads.
//!
//! | Modules | Job |
//! |---|---|
//! | `host` | The engine, as the protocol is shown it |
//! | `sender`, `digest` | The threads that send slots and digest them |
//! | `commands` | Valkey 9's commands for atomic moves, and the one that the two ends speak |

pub mod commands;
mod digest;
mod host;
mod sender;

pub use host::MoveHost;
