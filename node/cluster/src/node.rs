//! One member of the cluster, as this node sees it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use keyfleet_position::{Position, Rank, Ranking};

use crate::wire::Traits;
use crate::{Millis, NodeId, SlotSet};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub fn bus(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip?, self.bus_port))
    }

    pub fn client_port(&self, tls: bool) -> u16 {
        if tls { self.tls_port } else { self.port }
    }

    /// The IP address as replies and files show it: empty when unknown.
    pub fn ip_text(&self) -> String {
        self.ip.map(|ip| ip.to_string()).unwrap_or_default()
    }

    /// Packets put the port of the cluster's own transport first. This converts either way.
    pub(crate) fn swapped_if(self, tls: bool) -> Self {
        Self { port: self.client_port(tls), tls_port: self.client_port(!tls), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// Gossip says that a node is a replica without saying whose.
    Replica(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Up,
    /// PFAIL: this node gets no answer from it.
    Suspected,
    /// FAIL: a majority of primaries got no answer from it.
    Failed {
        since: Millis,
    },
}

/// The recent exchanges with a peer. None of it is saved.
#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    /// When the oldest unanswered ping was sent.
    pub waiting_since: Option<Millis>,
    pub answered_at: Millis,
    /// When any packet last came from it.
    pub heard_at: Millis,
    /// The current epoch when it last said which slots it owns.
    pub claims_epoch: u64,
    /// Pings it has answered since this process started, up to 255.
    pub answers: u8,
    /// When a MEET joined the two of us.
    pub met_at: Option<Millis>,
    /// Until then, suspicion of it is not held against it.
    pub excused_until: Millis,
    pub reads_extensions: bool,
    /// It has named its shard, so it is newer than Redis 7.0.
    pub knows_shards: bool,
    /// What a Keyfleet peer last said about itself; `None` for other servers.
    pub traits: Option<Traits>,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub shard: NodeId,
    pub address: Address,
    pub hostname: String,
    pub human_name: String,
    pub role: Role,
    pub config_epoch: u64,
    pub slots: SlotSet,
    pub liveness: Liveness,
    pub no_failover: bool,
    /// Its replication offset, when last heard.
    pub offset: u64,
    /// Where its data stood then.
    pub position: Position,
    /// Slots still routed to it that it has stopped claiming. Any claim wins them.
    pub(crate) disclaimed: SlotSet,
    /// Whether a spare replica should come to it when it has none.
    pub(crate) wants_replicas: bool,
    /// The primaries that say it is failing, and when each last said so.
    pub(crate) failure_reports: BTreeMap<NodeId, Millis>,
    pub(crate) contact: Contact,
}

impl Node {
    /// A primary with no slots, alone in a shard that is named after it until it says otherwise.
    pub(crate) fn new(id: NodeId, address: Address) -> Self {
        Self {
            id,
            shard: id,
            address,
            hostname: String::new(),
            human_name: String::new(),
            role: Role::Primary,
            config_epoch: 0,
            slots: SlotSet::default(),
            liveness: Liveness::Up,
            no_failover: false,
            offset: 0,
            position: Position::EMPTY,
            disclaimed: SlotSet::default(),
            wants_replicas: false,
            failure_reports: BTreeMap::new(),
            contact: Contact::default(),
        }
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Primary => None,
            Role::Replica(primary) => primary,
        }
    }

    /// Only primaries that own slots judge failures and vote.
    pub fn is_voter(&self) -> bool {
        self.is_primary() && !self.slots.is_empty()
    }

    pub fn is_up(&self) -> bool {
        self.liveness == Liveness::Up
    }

    pub fn is_failed(&self) -> bool {
        matches!(self.liveness, Liveness::Failed { .. })
    }

    /// Whether a replica has ever synced, so that clients may be sent to it.
    pub fn has_data(&self) -> bool {
        self.offset > 0 || self.has_trait(Traits::WARM)
    }

    pub fn heard_since(&self, time: Millis) -> bool {
        self.contact.heard_at >= time
    }

    pub fn is_keyfleet(&self) -> bool {
        self.contact.traits.is_some()
    }

    /// The slots that it owns and is not giving up.
    pub fn claimed_slots(&self) -> SlotSet {
        self.slots.difference(&self.disclaimed)
    }

    /// How new its data is. Keys that came from a file without a position still count for more than none.
    pub(crate) fn freshness(&self, ranking: Ranking) -> (Rank, bool) {
        (ranking.rank(self.position), self.has_trait(Traits::HAS_KEYS))
    }

    /// How good a primary it would make. Of two with the same data, one whose AOF is complete can take writes sooner.
    pub(crate) fn merit(&self, ranking: Ranking) -> impl Ord + use<> {
        (self.freshness(ranking), !self.has_trait(Traits::AOF_INCOMPLETE))
    }

    pub(crate) fn has_trait(&self, wanted: Traits) -> bool {
        self.contact.traits.is_some_and(|traits| traits.contains(wanted))
    }
}

/// Whether `name` may be announced as a hostname.
pub fn is_valid_hostname(name: &str) -> bool {
    const MAX_HOSTNAME_BYTES: usize = 255;
    name.len() <= MAX_HOSTNAME_BYTES && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
}

/// Whether `name` can be a node's human name, which nodes.conf stores unquoted.
pub fn is_valid_human_name(name: &str) -> bool {
    const MAX_NAME_BYTES: usize = 1024;
    name.len() <= MAX_NAME_BYTES && name.bytes().all(|byte| byte.is_ascii_graphic() && !b",=\"'\\".contains(&byte))
}
