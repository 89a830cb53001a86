//! The data on disk: RDB files, the AOF, and getting the data back at start. Every file is reached through
//! the platform, and every slow step runs on one of its threads, so a simulation can cut the power anywhere.
//!
//! Invariants:
//!
//! 1. A file is replaced only by a whole one that is durable, and in one step.
//! 2. The files are replaced only by data that is worth keeping: never during a load, nor after a full sync
//!    has dropped the old data and failed to bring the new.
//! 3. A file that cannot be loaded ends the node, and is left as it was. Only a torn tail is trimmed.
//! 4. A failed fsync stands until its file has left the AOF's manifest.
//!
//! | Modules | Job |
//! |---|---|
//! | `disk` | The state machine that owns the rest |
//! | `recovery` | Loading at start |
//! | [`aof`] | The append-only file |
//! | `saver` | When the RDB file is written |
//! | `snapshot`, `load` | From the keyspace to RDB bytes, and back |
//! | `atomic_file` | Replacing a file |
//! | `key_delay`, `info` | Slowing down on request, and INFO persistence |

pub mod aof;
mod atomic_file;
mod disk;
mod info;
mod key_delay;
mod load;
mod recovery;
mod saver;
mod snapshot;

pub use atomic_file::AtomicFile;
pub use disk::Disk;
use keyfleet_engine::Engine;
use keyfleet_position::ReplicationPoint;
pub use load::{LoadProgress, Loaded, Loader};
pub use recovery::{Owner, recover, reload_aof};
pub use snapshot::{Encoder, SnapshotJob};

/// Tells where in its replication history the data stands, which is saved with it.
pub trait History {
    fn point(&self, engine: &Engine) -> Option<ReplicationPoint>;
}
