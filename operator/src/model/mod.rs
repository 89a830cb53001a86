//! What one pass has observed: plain data, the same for pods and for local processes.

mod slots;
mod view;

use std::fmt;
use std::net::SocketAddr;

pub use slots::{SLOT_COUNT, Slots};
pub use view::{NodeView, Peer, Replication, Unreadable};

/// A node's position. It never says which role the node has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub shard: u32,
    pub index: u32,
}

impl Place {
    /// The name of the pod or process at this place in the resource `cluster`.
    pub fn name(self, cluster: &str) -> String {
        format!("{cluster}-{self}")
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.shard, self.index)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Observation {
    pub shards: Vec<Shard>,
    /// Whether a member that is replaced now would come back as the spec describes it.
    pub can_roll: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Shard {
    /// How many members the platform has been told to run.
    pub size: u32,
    /// One for each index below `size`, then any that are still on their way out.
    pub members: Vec<Member>,
    /// The slots that status last recorded. Empty until the shard has had a primary.
    pub recorded_slots: Slots,
}

/// One pod or process.
#[derive(Clone, Debug)]
pub struct Member {
    pub place: Place,
    pub name: String,
    /// The machine that it runs on.
    pub host: Option<String>,
    pub state: State,
    /// Whether the platform sends clients to it.
    pub ready: bool,
    /// Whether it has been told to stop.
    pub leaving: bool,
    /// Whether it was started from an older spec.
    pub outdated: bool,
    pub trouble: Option<Trouble>,
}

#[derive(Clone, Debug)]
pub enum State {
    /// The platform says that no process runs here.
    Stopped,
    /// A process may run here, even serve clients, but the operator gets no answer. Holds why.
    Silent(String),
    /// The node is reading its data.
    Loading,
    Answering(Box<NodeView>),
}

/// The platform's account of why a member does not run.
#[derive(Clone, Debug)]
pub struct Trouble {
    pub message: String,
    /// Whether it has gone on for so long that a person should look.
    pub lasting: bool,
}

impl Member {
    /// A place where nothing exists yet.
    pub fn absent(cluster: &str, place: Place) -> Self {
        Self {
            place,
            name: place.name(cluster),
            host: None,
            state: State::Stopped,
            ready: false,
            leaving: false,
            outdated: false,
            trouble: None,
        }
    }

    pub fn view(&self) -> Option<&NodeView> {
        match &self.state {
            State::Answering(view) => Some(view),
            _ => None,
        }
    }
}

/// Where a member listens, and how to tell it from a stranger that has taken over the address.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub identity: Identity,
}

#[derive(Clone, Debug)]
pub enum Identity {
    Hostname(String),
    ProcessId(u32),
}
