//! Replication with Redis's PSYNC2 protocol, without I/O. The host tells it what has happened with the
//! `handle_*` methods, calls [`Replication::poll`] in every turn, and carries out its [`Action`]s.
//!
//! A primary's stream is the effects in its log. A replica's stream is the very bytes that its primary
//! sent, so that an offset means the same along a chain and after a failover.
//!
//! Invariants:
//!
//! 1. Two nodes with the same history id and offset have applied the same stream. So the id changes
//!    whenever a node starts to write bytes that others may not have: at a promotion, and at a restart.
//! 2. A node has one [`Role`], and only this crate changes it.
//! 3. A replica acknowledges an offset only when it has applied it, and its AOF is as far as `appendfsync` promises.
//! 4. A primary hands over only with writes paused, and to a replica that has acknowledged all of them,
//!    unless a user forces it.
//! 5. A write's reply leaves only when the AOF has it, and while the node's lease shows that it still leads.
//! 6. A replica pins the log only up to `client-output-buffer-limit`. Past that it is dropped.
//!
//! | Modules | Job |
//! |---|---|
//! | `host` | What the host shows the protocol, and what it is asked to do |
//! | `replication`, `role` | The node's role, and the work of each turn |
//! | `history` | Which stream the data follows, and where it stands |
//! | `sync`, `replicas`, `transfer` | A primary's side: PSYNC, the stream to each replica, and snapshots |
//! | `upstream`, `handshake` | A replica's side |
//! | `handover` | Pause, catch up, hand over |
//! | `waits` | WAIT and WAITAOF |
//! | `gate`, `lease`, `contact` | When a reply may leave, and when a primary takes no writes |
//! | [`moves`] | Moving slots to another shard |
//! | `info` | INFO replication and ROLE |

mod contact;
mod gate;
mod handover;
mod handshake;
mod history;
mod host;
mod info;
mod lease;
pub mod moves;
mod replicas;
mod replication;
mod role;
mod sync;
mod transfer;
mod upstream;
mod waits;

pub use gate::{DiskProgress, Gate, Permit, Ticket};
pub use handover::{FailoverRequest, Pause};
pub use handshake::{Agreement, Handshake};
pub use host::{Action, AofState, ClusterState, LinkId, LinkState, Links, Turn, View};
pub use replicas::{Acknowledgement, Introduction};
pub use replication::{Replication, SyncCounters};
pub use role::Role;
pub use sync::{SyncRefusal, SyncRequest};
pub use waits::{WaitEnd, WaitProgress, WaitRequest, WaiterState};

/// The whole text of an error reply.
pub type Refusal = &'static str;
