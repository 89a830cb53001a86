//! Which copy of a shard's data is the newest. Elections, restarts, sentinels and the operator all ask here.
//!
//! A *history* is the stream of writes of one leader, named by a replication id. It branches from the
//! history that the leader followed before, at some offset, and offsets go on from there. So two
//! histories use the same offsets for different writes, and an offset alone orders nothing.
//!
//! As in Raft, each history has a [`Term`], and a copy's [`Position`] is the term in which its last
//! write was made, and then its offset. These invariants make that order safe:
//!
//! 1. One leader writes in a term. Of two copies in one term, the one with the greater offset has all
//!    that the other has.
//! 2. A leader's term is greater than that of every earlier leader. [`Term`] says what that assumes.
//! 3. A copy enters a term only with a write of that term. A promotion, a restart, a ping or a new id
//!    adds no data, and so does not lift a copy above one that has more. [`Tracker`] sees to that.
//!
//! So if the chosen copy lacks a write that another candidate has, it has a write of a later leader,
//! who went on without the first. No copy can have both, and the later leader's writes are kept.
//!
//! Redis, Valkey and older nodes give their histories no term. [`Ranking`] says how those compare.
//!
//! | Module | Job |
//! |---|---|
//! | `term` | Choosing a new leader's term |
//! | `origin` | The term and the branch point, inside a replication id |
//! | `position` | The position, and its text in INFO and in files |
//! | `point` | A position with the id and offset from which a stream resumes |
//! | `ranking` | The comparison |
//! | `tracker` | Keeping one copy's position as it changes histories |

mod origin;
mod point;
mod position;
mod ranking;
mod term;
mod tracker;

pub use origin::Origin;
pub use point::{ReplicationPoint, is_history_id};
pub use position::Position;
pub use ranking::{Rank, Ranking};
pub use term::Term;
pub use tracker::Tracker;
