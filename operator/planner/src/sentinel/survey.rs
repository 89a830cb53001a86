//! What the accounts of the servers and the sentinels add up to.

use super::Goal;
use crate::change::Copies;
use crate::model::{Member, NodeView, Observation, Replication, SentinelView, Standing, Team};

/// A server that answers.
#[derive(Clone, Copy)]
pub(super) struct Server<'a> {
    pub member: &'a Member,
    pub view: &'a NodeView,
    pub standing: &'a Standing,
}

impl Server<'_> {
    pub fn has_data(self) -> bool {
        // A replica that has never synced may say 1.
        self.view.keys > 0 || self.view.function_libraries > 0 || self.view.position.offset > 1
    }

    pub fn follows(self, primary: Self) -> bool {
        let Standing::Following(upstream) = self.standing else { return false };
        let address = primary.view.address;
        *upstream == primary.member.known_as
            || upstream.host.parse() == Ok(address.ip()) && upstream.port == address.port()
    }
}

pub(super) struct Survey<'a> {
    pub goal: &'a Goal,
    pub servers: &'a Team,
    pub sentinels: &'a Team,
    pub answering: Vec<Server<'a>>,
    pub watchers: Vec<(&'a Member, &'a SentinelView)>,
    /// The server that the best-informed sentinel sends clients to, whatever its state.
    pub named: Option<&'a Member>,
    /// The server that leads by right.
    pub primary: Option<Server<'a>>,
}

impl<'a> Survey<'a> {
    pub fn new(goal: &'a Goal, observation: &'a Observation) -> Self {
        let (servers, sentinels) = (&observation.shards[0], &observation.sentinels);
        let server = |member: &'a Member| {
            Some(Server { member, view: member.view()?, standing: member.view()?.standing.as_ref()? })
        };
        let watchers: Vec<_> =
            sentinels.members.iter().filter_map(|member| Some((member, member.view()?.sentinel.as_ref()?))).collect();
        let best = watchers.iter().map(|(_, view)| view).max_by_key(|view| (view.epoch, view.is_calm));
        let named = best.and_then(|view| servers.members.iter().find(|member| member.known_as == view.primary));
        let answering = servers.members.iter().filter_map(server).collect();
        let mut survey = Self { goal, servers, sentinels, answering, watchers, named, primary: None };
        let leaders: Vec<_> = survey.leaders().collect();
        survey.primary = match leaders[..] {
            _ if let Some(&leader) = leaders.iter().find(|it| survey.is_named(it.member)) => Some(leader),
            // The named one may be the successor of this one, and only restarting.
            [only] if !survey.can_decide() && !survey.may_be_stale(only) => Some(only),
            _ => None,
        };
        survey
    }

    pub fn is_named(&self, member: &Member) -> bool {
        self.named.is_some_and(|named| named.place == member.place)
    }

    pub fn leaders(&self) -> impl Iterator<Item = Server<'a>> {
        self.answering.iter().copied().filter(|server| *server.standing == Standing::Leading)
    }

    /// Whether another server has got further than this one, or follows a primary that does not answer.
    fn may_be_stale(&self, leader: Server) -> bool {
        self.answering.iter().filter(|other| !other.follows(leader)).any(|other| {
            let is_fed_by_another = !self.answering.iter().any(|source| other.follows(*source));
            other.view.position.is_newer_than(leader.view.position)
                || other.view.replication == Replication::Linked && is_fed_by_another
        })
    }

    /// How many sentinels a failover takes.
    fn needed(&self) -> usize {
        let size = if self.sentinels.size == 0 { self.goal.sentinels } else { self.sentinels.size };
        (size / 2 + 1).max(self.goal.quorum.min(size)) as usize
    }

    pub fn can_decide(&self) -> bool {
        self.watchers.len() >= self.needed()
    }

    /// The primary, unless its role is contested or about to change hands.
    pub fn settled_primary(&self) -> Option<Server<'a>> {
        let is_failing_over = self.watchers.iter().any(|(_, view)| view.options.contains_key("failover-state"));
        self.primary.filter(|primary| !primary.member.leaving && self.leaders().count() == 1 && !is_failing_over)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = &'a Member> {
        let is_in_sync = |server: &&Server| {
            server.view.replication == Replication::Linked
                && self.primary.is_some_and(|primary| server.follows(primary))
        };
        self.answering.iter().filter(is_in_sync).map(|server| server.member).filter(|member| !member.leaving)
    }

    pub fn copies(&self) -> Copies<'a> {
        let primary = self.settled_primary().map(|primary| primary.member);
        // A handover to a replica counts only once the sentinels have ratified it.
        let is_watched = |member: &&Member| {
            let sees = |view: &SentinelView| view.is_calm && view.members.get(&member.known_as) == Some(&true);
            self.watchers.iter().filter(|(_, view)| sees(view)).count() >= self.needed()
        };
        let is_fit = |member: &&Member| member.ready && member.view().is_some_and(|view| !view.is_aof_incomplete);
        Copies {
            team: self.servers,
            holds_data: self.primary.is_some()
                || self.has_led()
                || self.answering.iter().any(|server| server.has_data()),
            primary,
            heirs: self.in_sync().filter(is_fit).filter(is_watched).collect(),
        }
    }

    /// Whether status has ever recorded a primary.
    pub fn has_led(&self) -> bool {
        !self.servers.recorded_slots.is_empty()
    }
}
