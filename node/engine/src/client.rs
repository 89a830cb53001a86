//! One connection, as commands see it.

use keyfleet_config::ClientClass;
use keyfleet_resp::Replies;

use crate::acl::UserId;
use crate::blocking::Blocked;
use crate::data::Offsets;
use crate::pubsub::Subscriptions;
use crate::table::Command;
use crate::table::flags::Flags;
use crate::tracking::Tracker;
use crate::watches::Watched;

/// Ordered by age. It stays safe to use after its client has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    pub(crate) number: u64,
    pub(crate) slot: usize,
}

impl ClientId {
    /// What CLIENT ID answers.
    pub fn number(self) -> u64 {
        self.number
    }

    /// Small and dense, and reused after the client has gone.
    pub fn slot(self) -> usize {
        self.slot
    }
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub fd: i32,
    /// It came over loopback or the Unix socket.
    pub is_local: bool,
    pub is_tls: bool,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        const AUTHENTICATED = 1;
        /// The link to this node's primary.
        const PRIMARY = 1 << 1;
        /// Replays the AOF.
        const LOADER = 1 << 2;
        const REPLICA = 1 << 3;
        const MONITOR = 1 << 4;
        /// Sent READONLY.
        const REPLICA_READS = 1 << 5;
        /// Sent ASKING just before this command or transaction.
        const ASKING = 1 << 6;
        const NO_EVICT = 1 << 7;
        const NO_TOUCH = 1 << 8;
        const REPLIES_OFF = 1 << 9;
        const SKIP_NEXT_REPLY = 1 << 10;
        const CLOSE_AFTER_REPLY = 1 << 11;
        const CLOSE_NOW = 1 << 12;
        const UNIX_SOCKET = 1 << 13;
        /// A watched key has changed.
        const WATCH_BROKEN = 1 << 14;
        /// It is in the list of clients that the host must look at.
        const TOUCHED = 1 << 15;
        /// Sent SCRIPT DEBUG YES or SYNC, so its next EVAL is debugged.
        const DEBUGS = 1 << 16;
        const DEBUGS_IN_SYNC = 1 << 17;
        /// That EVAL is under way, and its requests are the debugger's commands.
        const DEBUGGING = 1 << 18;
        /// The reply of its running command is thrown away, under CLIENT REPLY.
        const UNHEARD = 1 << 20;
        /// It was probably looking for the primary. So it is closed after a READONLY error, and then looks again.
        const SEEKS_PRIMARY = 1 << 21;
        /// Another shard's link, which copies slots here.
        const IMPORTER = 1 << 30;
    }
}

// Two names for one bit would give one flag's rights to the other.
const _: () = assert!(ClientFlags::all().bits().count_ones() as usize == <ClientFlags as bitflags::Flags>::FLAGS.len());

impl ClientFlags {
    /// Its commands were accepted once already, so nothing may refuse them.
    pub const REPLAYING: Self = Self::PRIMARY.union(Self::LOADER).union(Self::IMPORTER);
    pub const CLOSING: Self = Self::CLOSE_AFTER_REPLY.union(Self::CLOSE_NOW);
}

/// Why a client's further requests wait.
pub enum Suspension {
    /// A blocking command waits for keys.
    Keys(Box<Blocked>),
    /// The next command waits for a pause to end.
    Paused,
    /// A command of the host waits, as WAIT does. The host ends it with [`crate::Engine::resume`].
    Host { interruption: Option<Interruption> },
}

/// What CLIENT UNBLOCK asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interruption {
    Timeout,
    Error,
}

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub(crate) commands: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub(crate) bytes: usize,
    /// The flags that any of the commands has, and those that any lacks.
    pub(crate) flags: (Flags, Flags),
    /// A command was refused, so EXEC will be too.
    pub(crate) is_spoiled: bool,
}

impl Transaction {
    /// The memory that the queued commands take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// What the host has measured of a connection.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub unread_bytes: usize,
    pub input_buffer_bytes: usize,
    /// The replies that the host has taken and not sent yet, and the memory that holds them.
    pub lent_bytes: usize,
    pub lent_memory_bytes: usize,
    /// For a replica: how much of the log waits for it.
    pub pinned_bytes: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

pub struct Client {
    pub id: ClientId,
    pub peer: Peer,
    pub flags: ClientFlags,
    pub user: UserId,
    pub db: usize,
    /// Boxed, since it is lent to each command.
    pub replies: Box<Replies>,
    pub name: String,
    pub library: (String, String),
    pub created_ms: i64,
    pub last_active_ms: i64,
    pub last_command: Option<&'static Command>,
    pub command_count: u64,
    pub traffic: Traffic,
    /// Where the stream of effects stood after this client's last write.
    pub write_offsets: Offsets,
    pub suspension: Option<Suspension>,
    pub transaction: Option<Transaction>,
    pub(crate) tracker: Option<Box<Tracker>>,
    pub(crate) watched: Vec<Watched>,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) over_soft_limit_since_ms: Option<i64>,
}

impl Client {
    pub(crate) fn new(id: ClientId, peer: Peer, flags: ClientFlags, now_ms: i64) -> Self {
        Self {
            id,
            peer,
            flags,
            user: UserId::default(),
            tracker: None,
            db: 0,
            replies: Box::default(),
            name: String::new(),
            library: Default::default(),
            created_ms: now_ms,
            last_active_ms: now_ms,
            last_command: None,
            command_count: 0,
            traffic: Traffic::default(),
            write_offsets: Offsets::default(),
            suspension: None,
            transaction: None,
            watched: Vec::new(),
            subscriptions: Subscriptions::default(),
            over_soft_limit_since_ms: None,
        }
    }

    /// Whether its next request may run now.
    #[inline]
    pub fn is_runnable(&self) -> bool {
        self.suspension.is_none() && !self.is_closing()
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        self.flags.intersects(ClientFlags::CLOSING)
    }

    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.flags.intersects(ClientFlags::REPLAYING)
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.total() > 0
    }

    #[inline]
    pub fn class(&self) -> ClientClass {
        if self.flags.contains(ClientFlags::REPLICA) {
            ClientClass::Replica
        } else if self.is_subscribed() {
            ClientClass::PubSub
        } else {
            ClientClass::Normal
        }
    }

    pub fn watch_count(&self) -> usize {
        self.watched.len()
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.replies.len() + self.traffic.lent_bytes
    }

    #[inline]
    pub fn output_memory_bytes(&self) -> usize {
        self.replies.allocated_bytes() + self.traffic.lent_memory_bytes
    }

    /// The memory that closing it would free.
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.output_memory_bytes()
            + self.traffic.input_buffer_bytes
            + self.transaction.as_ref().map_or(0, Transaction::bytes)
            + self.watched.iter().map(Watched::bytes).sum::<usize>()
            + self.subscriptions.bytes()
            + self.tracker.as_ref().map_or(0, |tracker| tracker.prefix_bytes)
    }
}
