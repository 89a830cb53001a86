//! Streams: a log of entries in blocks, and the consumer groups that read it.

mod block;
mod group;
mod id;
mod log;
mod rebuild;
mod value;

use std::sync::Arc;

pub use self::block::{Block, Entry};
pub use self::group::{Consumer, Delivery, Group, Pending};
pub use self::id::StreamId;
pub use self::log::{Keep, Log, Precision};
use super::ordered::OrderedMap;
use crate::sharing;

pub type Groups = OrderedMap<Arc<[u8]>, Group>;

/// The two halves are shared apart, so that reading during a snapshot does not copy the entries.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    log: Arc<Log>,
    groups: Arc<Groups>,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.log.is_empty()
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        sharing::edit(&mut self.log, |_| 0)
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn groups_mut(&mut self) -> &mut Groups {
        sharing::edit(&mut self.groups, |_| 0)
    }

    /// A group to change, with the log that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Log, &mut Group)> {
        Some((&self.log, sharing::edit(&mut self.groups, |_| 0).get_mut(name)?))
    }
}
