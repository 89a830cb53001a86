//! What the host shows the protocol, and what it is asked to do.

use std::time::Instant;

use keyfleet_config::{Config, Endpoint};
use keyfleet_log::{Log, Offsets};
use keyfleet_position::ReplicationPoint;
use keyfleet_resp::Replies;

use crate::{Handshake, SyncRefusal};

/// A connection to this node, or this node's to its primary. Ids are never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(pub u64);

#[derive(Clone, Copy, Debug, Default)]
pub struct LinkState {
    pub unsent_bytes: usize,
    pub unread_bytes: usize,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// When it was last used, in milliseconds since 1970.
    pub last_active_ms: i64,
}

/// The host's connections, as buffers in memory.
pub trait Links {
    /// `None` once it has been closed.
    fn state(&self, link: LinkId) -> Option<LinkState>;

    /// Where to put what is to be sent. `None` once it is closing.
    fn output(&mut self, link: LinkId) -> Option<&mut Replies>;

    /// Counts so much of the log as the link's output, and so against its `client-output-buffer-limit`.
    fn set_pinned_bytes(&mut self, link: LinkId, bytes: u64);

    /// Without sending what is left.
    fn close(&mut self, link: LinkId);
}

/// The node at the moment of one call.
pub struct Turn<'a> {
    pub now: Instant,
    /// Milliseconds since 1970.
    pub now_ms: i64,
    pub config: &'a Config,
    pub log: &'a mut Log,
    pub links: &'a mut dyn Links,
    /// Counts every change to the data. The stream also moves without any.
    pub changes: u64,
    /// Writes are paused, for whatever reason. The offset must then stand still, so that a replica can reach it.
    pub is_paused: bool,
}

impl Turn<'_> {
    /// How much of the stream the data reflects.
    pub(crate) fn offset(&self) -> u64 {
        self.log.offsets().replicas
    }
}

/// As [`Turn`], for a call that only looks.
pub struct View<'a> {
    pub now: Instant,
    pub now_ms: i64,
    pub config: &'a Config,
    pub log: &'a Log,
    /// As [`Links::state`].
    pub state_of: &'a dyn Fn(LinkId) -> Option<LinkState>,
    pub changes: u64,
}

/// How far this node's AOF has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AofState {
    /// As far as `appendfsync` promises for an acknowledged write. `None` while no file is being written.
    pub promised: Option<Offsets>,
    /// As far as would survive a power cut, if anything would.
    pub durable: Option<Offsets>,
    /// It is on, and a restart would not find the present data in it yet.
    pub is_incomplete: bool,
}

/// What the cluster protocol has decided, beside whom to follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClusterState {
    /// This node's config epoch, while it owns slots.
    pub epoch: Option<u64>,
    pub sync_refusal: Option<SyncRefusal>,
    /// A replica is catching up to take over.
    pub is_handing_over: bool,
    /// The data belongs to a shard that this node has left.
    pub has_foreign_data: bool,
    /// It is not sure that the primary is who answers at its address.
    pub is_primary_unverified: bool,
}

pub enum Action {
    /// See [`crate::Replication::role`].
    RoleChanged,
    /// This node was a primary until now, so clients that wait for writes wait in vain.
    Demoted,
    /// Close every connection that is not a replication link, so that clients and sentinels look again.
    CloseClients,
    /// Connect, shake hands, and load a snapshot if one comes. It replaces any attempt that is under way.
    Connect(Endpoint, Handshake),
    CancelConnect,
    /// Start a snapshot of the data as it is now. It replaces any that is under way.
    StartSnapshot {
        point: ReplicationPoint,
        is_diskless: bool,
    },
    CancelSnapshot,
    /// Close it once it has sent all.
    Finish(LinkId),
    /// A replica has been closed for pinning too much of the log during its sync.
    CountOverflow,
}
