//! What slot moves need from the node around them.

use std::any::Any;
use std::sync::Arc;

use keyfleet_cluster::{Slot, SlotSet};
use keyfleet_config::Config;
use keyfleet_log::{Cursor, Log};
use keyfleet_resp::PieceBuffer;
use keyfleet_store::Keyspace;
use keyfleet_store::buffer_limit::Budget;
use keyfleet_store::snapshot::Batch;

use crate::LinkId;

pub trait Host {
    fn config(&self) -> &Config;

    fn state(&self) -> NodeState;

    fn keyspace(&self) -> &Keyspace;

    /// For snapshots. Keys are only ever deleted through [`Self::drop_keys`].
    fn keyspace_mut(&mut self) -> &mut Keyspace;

    /// Deletes at most so many keys of a slot, here and on the replicas. Returns how many.
    fn drop_keys(&mut self, slot: Slot, most: usize) -> usize;

    /// Evicts as far as the policy allows. Returns false if the data does not fit.
    fn make_room(&mut self) -> bool;

    fn budget(&mut self) -> &mut dyn Budget;

    /// What `slot-move-buffer-limit` stands for now.
    fn limit_bytes(&self) -> usize;

    fn log(&mut self) -> &mut Log;

    /// Has each effect logged with its slot, and returns a cursor on them.
    fn start_logging_slots(&mut self) -> Cursor;

    fn stop_logging_slots(&mut self);

    /// Moves the cursor to the end. `visit` gets the changes to `slots`, and the reason for any effect that has no one slot.
    fn read_changes(&mut self, cursor: &mut Cursor, slots: &SlotSet, visit: &mut ChangeVisitor<'_>);

    /// Starts to digest the slots as they are now. `None` when there is no snapshot or thread to spare.
    fn start_digest(&mut self, slots: &SlotSet) -> Option<Box<dyn Digest>>;

    /// Has a source's requests run as a primary's do. Its buffer does not count as data until the result is dropped.
    fn admit_source(&mut self, link: LinkId) -> Box<dyn Any>;

    /// When a source was last heard, in milliseconds since 1970. `None` once its link has gone.
    fn last_heard_ms(&self, link: LinkId) -> Option<i64>;

    /// The replies to a source's own commands are thrown away, and an answer goes around them.
    fn answer(&mut self, link: LinkId, status: &str);

    /// Sends a last OK or error, and closes the link.
    fn hang_up(&mut self, link: LinkId, outcome: Result<(), String>);
}

pub type ChangeVisitor<'a> = dyn FnMut(&mut Keyspace, Result<Change<'_>, String>) + 'a;

#[derive(Clone, Copy)]
pub struct NodeState {
    /// Milliseconds since 1970.
    pub now_ms: i64,
    /// On a replica: whether its link to its primary is up.
    pub is_link_up: Option<bool>,
    pub is_loading: bool,
    pub is_shutting_down: bool,
    pub is_evicting: bool,
    pub is_disk_failing: bool,
    /// How often a database has been emptied or replaced.
    pub flush_count: u64,
    /// How many replayed commands have failed.
    pub replay_error_count: u64,
}

/// An effect, with what a move must know of it.
pub struct Change<'a> {
    /// The command has its own name here, since the target may not have renamed it as this node has.
    pub words: Vec<&'a [u8]>,
    /// The buffers of its large words.
    pub large: Vec<Arc<Vec<u8>>>,
    pub keys: Vec<&'a [u8]>,
    pub slot: Slot,
    /// As SORT does through its patterns.
    pub reads_unnamed_keys: bool,
}

/// A source's connection to its target, which sends all that it is given in order. Dropping it ends the connection.
pub trait Sender {
    /// Keys, as the commands that rebuild them.
    fn send_records(&mut self, batch: Batch);

    /// Effects wait until [`Self::release_effects`].
    fn queue_effects(&mut self, effects: PieceBuffer);

    fn release_effects(&mut self);

    /// One request, whose answer is awaited.
    fn ask(&mut self, request: Vec<u8>);

    /// Takes in the answers. Returns whether there were any.
    fn poll(&mut self) -> Result<bool, Trouble>;

    /// The answer to the last question, once it has come.
    fn answer(&self) -> Option<&str>;

    /// The memory of the effects that have not been sent.
    fn effect_bytes(&self) -> usize;

    fn sent_bytes(&self) -> usize;
}

pub enum Trouble {
    /// The target answered with an error.
    Refused(String),
    Broken(std::io::Error),
}

impl From<std::io::Error> for Trouble {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(error)
    }
}

/// Works out [`super::Digests`] of a snapshot, beside the executor.
pub trait Digest {
    fn has_work(&self) -> bool;

    fn held_bytes(&self) -> usize;

    /// Call it every turn.
    fn advance(&mut self, keyspace: &mut Keyspace);

    fn digests(&self) -> Option<&[u8]>;

    fn abandon(&mut self, keyspace: &mut Keyspace);
}
