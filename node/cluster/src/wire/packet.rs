//! Packets as values.

use std::sync::Arc;

use keyfleet_position::Position;

use crate::node::Address;
use crate::{NodeId, SlotSet};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub header: Header,
    pub body: Body,
}

/// The sender's account of itself. A replica gives its primary's slots and config epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    /// `port` is that of the cluster's own transport, and `tls_port` the other one.
    pub address: Address,
    pub current_epoch: u64,
    pub config_epoch: u64,
    pub offset: u64,
    pub slots: SlotSet,
    pub primary: Option<NodeId>,
    pub flags: NodeFlags,
    pub cluster_ok: bool,
    pub message_flags: MessageFlags,
    pub traits: Option<Traits>,
    /// Other servers and older nodes give only `offset`.
    pub position: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Heartbeat),
    Fail(NodeId),
    Publish(Arc<Publication>),
    VoteRequest,
    Vote,
    /// Corrects a stale claim: `owner` has had `slots` since `config_epoch`.
    Update {
        owner: NodeId,
        config_epoch: u64,
        slots: SlotSet,
    },
    /// A replica asks its primary to stop writes for a manual failover.
    PauseRequest,
    /// A module's message or a type from the future: only its header counts.
    Other(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that also asks to be let in.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub extensions: Extensions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    pub ping_sent_s: u32,
    pub pong_received_s: u32,
    pub address: Address,
    pub flags: NodeFlags,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: String,
    pub human_name: String,
    pub shard: Option<NodeId>,
    /// Nodes to forget, and for how many seconds to ignore gossip about each.
    pub forgotten: Vec<(NodeId, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
    /// SPUBLISH: for the channel's shard alone.
    pub sharded: bool,
}

/// A packet's type number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind(pub u16);

impl Kind {
    pub const PING: Self = Self(0);
    pub const PONG: Self = Self(1);
    pub const MEET: Self = Self(2);
    pub const FAIL: Self = Self(3);
    pub const PUBLISH: Self = Self(4);
    pub const VOTE_REQUEST: Self = Self(5);
    pub const VOTE: Self = Self(6);
    pub const UPDATE: Self = Self(7);
    pub const PAUSE_REQUEST: Self = Self(8);
    pub const MODULE: Self = Self(9);
    pub const PUBLISH_SHARD: Self = Self(10);

    /// CLUSTER INFO's name for each type, by number.
    pub(crate) const NAMES: [&str; 11] = [
        "ping",
        "pong",
        "meet",
        "fail",
        "publish",
        "auth-req",
        "auth-ack",
        "update",
        "mfstart",
        "module",
        "publishshard",
    ];
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Heartbeat(Beat::Ping, _) => Kind::PING,
            Self::Heartbeat(Beat::Pong, _) => Kind::PONG,
            Self::Heartbeat(Beat::Meet, _) => Kind::MEET,
            Self::Fail(_) => Kind::FAIL,
            Self::Publish(publication) if publication.sharded => Kind::PUBLISH_SHARD,
            Self::Publish(_) => Kind::PUBLISH,
            Self::VoteRequest => Kind::VOTE_REQUEST,
            Self::Vote => Kind::VOTE,
            Self::Update { .. } => Kind::UPDATE,
            Self::PauseRequest => Kind::PAUSE_REQUEST,
            Self::Other(number) => Kind(*number),
        }
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 9;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MessageFlags: u8 {
        /// The sender has stopped writes, so its offset is final.
        const PAUSED = 1;
        /// Vote although the sender's primary has not failed.
        const FORCE_VOTE = 1 << 1;
        /// The sender reads extensions, and this packet may have some.
        const EXTENSIONS = 1 << 2;
    }

    /// What Keyfleet nodes tell each other beyond Redis's protocol.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Traits: u16 {
        /// A restarted primary that does not yet know whether its data is the newest.
        const RECOVERING = 1;
        const LOADING = 1 << 1;
        const HAS_KEYS = 1 << 2;
        /// A replica that is following its primary now.
        const LINK_UP = 1 << 3;
        /// The data has been the shard's live data at some time since the process started.
        const WARM = 1 << 4;
        /// From a primary to one replica: take over once you have reached my offset.
        const TAKE_OVER = 1 << 5;
        /// It keeps an AOF, and has yet to write the first snapshot of its present data.
        const AOF_INCOMPLETE = 1 << 6;
        /// A replica that is running for election.
        const CANDIDATE = 1 << 7;
    }
}
