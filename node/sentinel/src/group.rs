//! One monitored primary, with its replicas and the other sentinels that watch it.

use std::ops::{Index, IndexMut};

use keyfleet_position::Term;

use crate::Millis;
use crate::address::{Address, joined};
use crate::election::Vote;
use crate::failover::{Failover, Stage};
use crate::instance::{Instance, Peer};
use crate::link::{Ask, LinkId};
use crate::options::Options;
use crate::output::{Outbox, Severity};
use crate::settings::Settings;

/// Further replicas, or further sentinels, of one primary are ignored.
pub(crate) const MAX_MEMBERS: usize = 1024;

pub(crate) type GroupKey = u64;

/// A place in a group. It holds until a member is removed or the primary changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Primary,
    Replica(usize),
    Peer(usize),
}

#[derive(Debug)]
pub(crate) struct Group {
    pub key: GroupKey,
    pub name: String,
    pub options: Options,
    /// The epoch of the failover that made the primary.
    pub config_epoch: u64,
    pub primary: Instance,
    pub replicas: Vec<Instance>,
    pub peers: Vec<Instance>,
    /// Since when a quorum has found the primary down.
    pub odown_since: Option<Millis>,
    /// This sentinel's latest vote.
    pub vote: Vote,
    /// This sentinel does not stand for election before then.
    pub abstains_until: Millis,
    /// When something last suggested that a primary which does not answer this sentinel is alive.
    pub primary_doubted_at: Option<Millis>,
    pub failover: Option<Failover>,
    /// The primary has been seen to lead since this process started.
    pub is_confirmed: bool,
    /// The greatest that any server has shown. The next primary's must be greater.
    pub greatest_term: Term,
}

impl Index<Who> for Group {
    type Output = Instance;

    fn index(&self, who: Who) -> &Instance {
        match who {
            Who::Primary => &self.primary,
            Who::Replica(index) => &self.replicas[index],
            Who::Peer(index) => &self.peers[index],
        }
    }
}

impl IndexMut<Who> for Group {
    fn index_mut(&mut self, who: Who) -> &mut Instance {
        self.member(who).0
    }
}

impl Who {
    pub fn is_server(self) -> bool {
        !matches!(self, Self::Peer(_))
    }

    /// Redis's word for it.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica(_) => "slave",
            Self::Peer(_) => "sentinel",
        }
    }
}

impl Group {
    pub fn new(now: Millis, key: GroupKey, name: String, primary: Address, options: Options) -> Self {
        Self {
            key,
            name,
            options,
            config_epoch: 0,
            primary: Instance::new(now, primary, ""),
            replicas: Vec::new(),
            peers: Vec::new(),
            odown_since: None,
            vote: Vote::default(),
            abstains_until: 0,
            primary_doubted_at: None,
            failover: None,
            is_confirmed: false,
            greatest_term: Term::FIRST,
        }
    }

    /// A member, with the options by which it is spoken to.
    pub fn member(&mut self, who: Who) -> (&mut Instance, &Options) {
        let instance = match who {
            Who::Primary => &mut self.primary,
            Who::Replica(index) => &mut self.replicas[index],
            Who::Peer(index) => &mut self.peers[index],
        };
        (instance, &self.options)
    }

    pub fn servers(&self) -> impl Iterator<Item = Who> + use<> {
        [Who::Primary].into_iter().chain((0..self.replicas.len()).map(Who::Replica))
    }

    pub fn everyone(&self) -> impl Iterator<Item = Who> + use<> {
        self.servers().chain((0..self.peers.len()).map(Who::Peer))
    }

    pub fn server_at(&self, address: &Address) -> Option<Who> {
        self.servers().find(|&who| self[who].address.is_same(address))
    }

    pub fn owner_of(&self, link: LinkId) -> Option<Who> {
        self.everyone().find(|&who| [self[who].commands.id, self[who].hellos.id].contains(&Some(link)))
    }

    /// The server that this sentinel's failover is about.
    pub fn chosen(&self) -> Option<Who> {
        self.server_at(self.failover.as_ref()?.chosen.as_ref()?)
    }

    /// The server that clients are sent to: the promoted one, as soon as it leads.
    pub fn head(&self) -> Who {
        let has_promoted = self.failover.as_ref().is_some_and(|failover| failover.stage == Stage::Repointing);
        self.chosen().filter(|_| has_promoted).unwrap_or(Who::Primary)
    }

    pub fn majority(&self) -> usize {
        let sentinels = self.peers.len() + 1;
        sentinels / 2 + 1
    }

    /// Returns `None` if it is known already, or there are too many.
    pub fn add_replica(&mut self, now: Millis, address: Address) -> Option<Who> {
        (self.server_at(&address).is_none() && self.replicas.len() < MAX_MEMBERS).then(|| {
            self.replicas.push(Instance::new(now, address, ""));
            Who::Replica(self.replicas.len() - 1)
        })
    }

    pub fn remove(&mut self, who: Who, out: &mut Outbox) {
        match who {
            Who::Primary => return,
            Who::Replica(index) => self.replicas.remove(index).disconnect(out),
            Who::Peer(index) => self.peers.remove(index).disconnect(out),
        }
        out.mark_changed();
    }

    pub fn disconnect(&mut self, out: &mut Outbox) {
        self.everyone().for_each(|who| self[who].disconnect(out));
    }

    /// Makes the server at `address` the primary, and starts afresh all that concerned the old one.
    pub fn seat(&mut self, now: Millis, address: &Address) {
        match self.server_at(address) {
            Some(Who::Replica(index)) => {
                std::mem::swap(&mut self.primary, &mut self.replicas[index]);
                self.replicas[index].server.is_deposed = true;
            }
            Some(_) => {}
            None => {
                let mut old = std::mem::replace(&mut self.primary, Instance::new(now, address.clone(), ""));
                old.server.is_deposed = true;
                self.replicas.extend((self.replicas.len() < MAX_MEMBERS).then_some(old));
            }
        }
        (self.odown_since, self.failover, self.abstains_until) = (None, None, 0);
        self.primary.server.is_deposed = false;
        for who in self.servers() {
            self[who].forget_report(now);
            (self[who].server.repointing, self[who].server.rebooted_at) = (None, None);
        }
        for peer in &mut self.peers {
            peer.peer = Peer { hello_at: peer.peer.hello_at, ..Peer::default() };
            peer.commands.disregard(Ask::Opinion);
        }
        self.hurry_hellos();
    }

    pub fn hurry_hellos(&mut self) {
        self.everyone().for_each(|who| self[who].next_hello_at = 0);
    }

    pub fn name_of(&self, who: Who, settings: &Settings) -> String {
        match who {
            Who::Primary => self.name.clone(),
            Who::Replica(_) => joined(&settings.shown(&self[who].address), self[who].address.port),
            Who::Peer(_) => self[who].id.clone(),
        }
    }

    /// An event about a member: `kind name host port`, then `@ name host port` of its primary, then `detail`.
    pub fn announce(
        &self,
        (severity, name): (Severity, &'static str),
        who: Who,
        detail: &str,
        settings: &Settings,
        out: &mut Outbox,
    ) {
        let place = |who| {
            let address = &self[who].address;
            format!("{} {} {}", self.name_of(who, settings), settings.shown(address), address.port)
        };
        let home = if who == Who::Primary { String::new() } else { format!(" @ {}", place(Who::Primary)) };
        let text = format!("{} {}{home} {detail}", who.kind(), place(who));
        self.announce_text((severity, name), text.trim_end().to_owned(), out);
    }

    pub fn announce_text(&self, (severity, name): (Severity, &'static str), text: String, out: &mut Outbox) {
        if severity == Severity::Warning {
            out.scripts.queue(&self.options.notification_script, &[name, &text]);
        }
        out.announce(severity, name, text);
    }

    /// Tells `client-reconfig-script` that clients must go from the primary to `to`.
    pub fn reconfigure_clients(&self, role: &str, to: &Address, settings: &Settings, out: &mut Outbox) {
        let from = &self.primary.address;
        let [from_port, to_port] = [from.port, to.port].map(|port| port.to_string());
        let arguments = [&self.name, role, "start", &settings.shown(from), &from_port, &settings.shown(to), &to_port];
        out.scripts.queue(&self.options.reconfig_script, &arguments);
    }

    /// Seats a new primary, and says so.
    pub fn switch_to(&mut self, now: Millis, to: &Address, settings: &Settings, out: &mut Outbox) {
        let from = self.primary.address.clone();
        self.seat(now, to);
        out.mark_changed();
        let to = &self.primary.address;
        if !from.is_same(to) {
            let text =
                format!("{} {} {} {} {}", self.name, settings.shown(&from), from.port, settings.shown(to), to.port);
            self.announce_text((Severity::Warning, "+switch-master"), text, out);
            self.servers().skip(1).for_each(|who| self.announce((Severity::Notice, "+slave"), who, "", settings, out));
        }
    }
}
