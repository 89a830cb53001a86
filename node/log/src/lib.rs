//! The one log of a node's writes. It does no I/O.
//!
//! The engine puts each write in its deterministic form, an *effect*, and encodes it here once. The effects
//! of one request are a *unit*. Replicas, the AOF and slot moves each read the log through a [`Cursor`].
//!
//! ```text
//!   oldest                                                          newest
//!   | segment | segment | segment | segment | segment | open segment |
//!   ^           ^                             ^         ^   ^
//!   backlog     slow replica                  replica   AOF slot move
//! ```
//!
//! Not all bytes are for every reader: a PING is only for replicas, and a replica's own writes are only for
//! its AOF. So each run of bytes names its [`Audience`], and an audience's offset counts only its own bytes.
//! That of the replicas is the offset of Redis's replication protocol.
//!
//! Invariants:
//!
//! 1. A cursor sees exactly its audience's bytes, in order, and none of a unit that has not ended.
//! 2. A unit of several effects is wrapped in MULTI and EXEC for replicas and the AOF, so nobody loads half of it.
//! 3. A segment stays while a cursor is in it or before it, or while the backlog needs it. The log sets no limit
//!    on a cursor: its owner asks [`Log::bytes_after`], and drops a cursor that pins too much.
//!
//! | Module | Job |
//! |---|---|
//! | `log` | The segments, and who reads them |
//! | `writing` | Adding units, and a primary's bytes on a replica |
//! | `cursor`, `record` | Reading |
//! | `backlog` | What stays for a partial resync, and freeing the rest |
//! | `segment` | The bytes, and what is known of each run of them |

mod backlog;
mod cursor;
mod log;
mod record;
mod segment;
mod writing;

pub use cursor::Cursor;
pub use log::Log;
pub use record::{Record, Request};
pub use writing::Effect;

bitflags::bitflags! {
    /// Who some bytes of the log are for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Audience: u8 {
        const AOF = 1;
        const REPLICAS = 1 << 1;
        /// The slot moves that leave this node.
        const MOVES = 1 << 2;
    }
}

/// A place in the log, as each audience counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offsets {
    pub replicas: u64,
    pub aof: u64,
}

/// The hash slot of an effect's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Slot {
    /// It has no keys, or no slot move was reading, and so nobody looked.
    #[default]
    None,
    One(u16),
    /// Its keys cannot be found, or are in several slots.
    Unknown,
}
