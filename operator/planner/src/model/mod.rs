//! What one pass has observed: plain data, the same for pods and for local processes.

mod cluster_view;
mod sentinel_view;
mod slots;
mod view;

use std::fmt;

pub use cluster_view::{ClusterView, Moves, Peer};
pub use sentinel_view::{Fields, KnownAs, SentinelView, Standing};
pub use slots::{SLOT_COUNT, Slots};
pub use view::{NodeView, Replication, Unreadable, field};

use crate::{Action, Step};

/// The members that one StatefulSet runs. A RedisSentinel keeps its data in shard 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Shard(u32),
    Sentinels,
}

impl Group {
    pub fn at(self, index: u32) -> Place {
        Place { group: self, index }
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        if text == "sentinel" { Some(Self::Sentinels) } else { text.parse().ok().map(Self::Shard) }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shard(number) => number.fmt(f),
            Self::Sentinels => f.write_str("sentinel"),
        }
    }
}

/// A member's position. It never says whether the member is a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub group: Group,
    pub index: u32,
}

impl Place {
    /// The name of the pod or process at this place in `resource`.
    pub fn name(self, resource: &str) -> String {
        format!("{resource}-{self}")
    }

    /// Reads what [`Self::name`] writes, and nothing else.
    pub fn from_name(resource: &str, name: &str) -> Option<Self> {
        let (group, index) = name.strip_prefix(resource)?.strip_prefix('-')?.split_once('-')?;
        Some(Group::parse(group)?.at(index.parse().ok()?)).filter(|place| place.name(resource) == name)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.group, self.index)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// Those that the spec asks for, and any beyond them of which something is left.
    pub shards: Vec<Team>,
    pub sentinels: Team,
    /// Whether a member that is replaced now would come back as the spec describes it.
    pub can_roll: bool,
    /// Why no planned change may start now, such as a backup that runs. Healing goes on.
    pub hold: Option<String>,
}

impl Observation {
    /// Makes room for the group if need be.
    pub fn team_mut(&mut self, group: Group) -> &mut Team {
        let Group::Shard(number) = group else { return &mut self.sentinels };
        self.shards.resize_with(self.shards.len().max(number as usize + 1), Team::default);
        &mut self.shards[number as usize]
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.shards.iter().chain([&self.sentinels]).flat_map(|team| &team.members)
    }

    /// Whether a node that answers is sending or receiving slots.
    pub fn is_moving(&self) -> bool {
        self.members().filter_map(|member| member.view()?.cluster.as_ref()).any(|cluster| cluster.moves.running)
    }

    pub fn members_mut(&mut self) -> impl Iterator<Item = &mut Member> {
        self.shards.iter_mut().chain([&mut self.sentinels]).flat_map(|team| &mut team.members)
    }
}

/// What there is of one group.
#[derive(Clone, Debug, Default)]
pub struct Team {
    /// How many members the platform has been told to run.
    pub size: u32,
    /// One for each index below `size`, then any that still have a process or a volume.
    pub members: Vec<Member>,
    /// The slots that status last recorded. Empty while the shard has none.
    pub recorded_slots: Slots,
}

/// One pod or process.
#[derive(Clone, Debug)]
pub struct Member {
    pub place: Place,
    pub name: String,
    pub known_as: KnownAs,
    /// Whether that name still leads clients to an earlier member in this place.
    pub has_stale_name: bool,
    /// The machine that it runs on, and that machine's zone.
    pub host: Option<String>,
    pub zone: Option<String>,
    pub state: State,
    /// Whether the platform sends clients to it.
    pub ready: bool,
    /// Whether it has been told to stop.
    pub leaving: bool,
    /// Whether it was started from an older spec.
    pub outdated: bool,
    /// Whether its place has storage that outlives it.
    pub has_volume: bool,
    /// False only if it has never run and has no volume that another could have written to.
    pub may_hold_data: bool,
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
    pub fn absent(resource: &str, place: Place) -> Self {
        Self {
            place,
            name: place.name(resource),
            known_as: KnownAs::default(),
            has_stale_name: false,
            host: None,
            zone: None,
            state: State::Stopped,
            ready: false,
            leaving: false,
            outdated: false,
            has_volume: false,
            may_hold_data: false,
            trouble: None,
        }
    }

    pub fn view(&self) -> Option<&NodeView> {
        match &self.state {
            State::Answering(view) => Some(view),
            _ => None,
        }
    }

    /// Whether it is known to hold nothing, without having to ask it.
    pub fn is_blank(&self) -> bool {
        matches!(self.state, State::Stopped) && !self.may_hold_data
    }

    pub fn does(&self, step: Step) -> Action {
        Action { at: self.place, step }
    }
}
