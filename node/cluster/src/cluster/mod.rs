//! The state machine that a server drives: it owns the sub-protocols and runs them in order.

mod commands;
mod receive;
mod send;
mod view;

use std::net::IpAddr;

use tracing::info;

use crate::health::Health;
use crate::leadership::Leadership;
use crate::links::{Direction, LinkId, Links};
use crate::lookup::Lookups;
use crate::membership::Membership;
use crate::node::{Address, Node};
use crate::nodes_file::{self, NodesFileError};
use crate::outbox::Outbox;
use crate::output::{Action, Output, Revision, Save};
use crate::replica_migration::ReplicaMigration;
use crate::report::Traffic;
use crate::topology::Changes;
use crate::voter::Voter;
use crate::{Dataset, Millis, NodeId, Settings, Topology, detector, dialer};

const TICK_MS: Millis = 100;
/// The pace of timeouts during an election or a handover.
const BUSY_TICK_MS: Millis = 5;
/// A tick this late means that the process was stopped.
const PAUSE_MS: Millis = 1000;

/// Why a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hangup {
    /// The peer's host said that nothing listens on the port.
    Refused,
    Lost,
}

/// One node's part in the cluster protocol.
///
/// Call `handle_dataset` and then any `handle_*` method as things happen, and `handle_timeout`
/// when `poll_timeout` says. Afterwards drain `poll_action` and `poll_save`, and bring the server
/// in line with `topology`, `writes_paused` and `outage` before it runs another command.
#[derive(Debug)]
pub struct Cluster {
    settings: Settings,
    topology: Topology,
    membership: Membership,
    links: Links,
    lookups: Lookups,
    leadership: Leadership,
    voter: Voter,
    replica_migration: ReplicaMigration,
    health: Health,
    outbox: Outbox,
    output: Output,
    traffic: Traffic,
    rng: fastrand::Rng,
    now: Millis,
    next_tick_at: Millis,
    /// Whether peers are owed news, and when they may next be sent some.
    has_news: bool,
    next_news_at: Millis,
}

impl Cluster {
    /// A node that knows no other.
    pub fn new(now: Millis, settings: Settings, id: NodeId, seed: u64) -> Self {
        info!("No cluster configuration found, I'm {id}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let myself = Node { shard: NodeId::random(&mut rng), ..Node::new(id, Address::default()) };
        Self::start(now, settings, Topology::alone(myself), rng)
    }

    /// A node that goes on from the text of its nodes.conf.
    pub fn restore(now: Millis, settings: Settings, text: &str, seed: u64) -> Result<Self, NodesFileError> {
        let topology = nodes_file::read(now, text, settings.tls)?;
        info!("Node configuration loaded, I'm {}", topology.myself.id);
        Ok(Self::start(now, settings, topology, fastrand::Rng::with_seed(seed)))
    }

    fn start(now: Millis, settings: Settings, topology: Topology, rng: fastrand::Rng) -> Self {
        let mut cluster = Self {
            leadership: Leadership::new(now, &topology, &settings),
            health: Health::new(now, topology.myself.is_voter() && !topology.peers.is_empty()),
            settings: settings.clone(),
            topology,
            membership: Membership::default(),
            links: Links::default(),
            lookups: Lookups::default(),
            voter: Voter::default(),
            replica_migration: ReplicaMigration::default(),
            outbox: Outbox::default(),
            output: Output::default(),
            traffic: Traffic::default(),
            rng,
            now,
            next_tick_at: now,
            has_news: false,
            next_news_at: now,
        };
        cluster.adopt(settings);
        cluster.output.revise(true);
        cluster
    }

    pub fn handle_settings(&mut self, now: Millis, settings: Settings) {
        if settings != self.settings {
            self.adopt(settings);
            self.settle(now);
        }
    }

    fn adopt(&mut self, settings: Settings) {
        let myself = &mut self.topology.myself;
        let learned_ip = myself.address.ip.filter(|_| self.settings.address.ip.is_none());
        myself.address = Address { ip: settings.address.ip.or(learned_ip), ..settings.address };
        myself.hostname.clone_from(&settings.hostname);
        myself.human_name.clone_from(&settings.human_name);
        myself.no_failover = settings.replica_no_failover;
        self.topology.changes |= Changes::VIEW | Changes::NEWS;
        self.settings = settings;
    }

    /// Brings the protocol up to date with the data. Cheap enough to precede every other call.
    pub fn handle_dataset(&mut self, now: Millis, dataset: Dataset) {
        self.leadership.observe(now, dataset, &mut self.topology);
    }

    pub fn handle_accepted(&mut self, now: Millis, peer_ip: IpAddr, local_ip: IpAddr) -> LinkId {
        let (peer_ip, local_ip) = (peer_ip.to_canonical(), local_ip.to_canonical());
        self.links.open(now, Direction::Accepted { peer_ip, local_ip })
    }

    pub fn handle_hangup(&mut self, now: Millis, link: LinkId, hangup: Hangup) {
        let Some(link) = self.links.remove(link).filter(|link| link.is_dialed()) else { return };
        if let (Hangup::Refused, Some(id)) = (hangup, link.node) {
            detector::note_gone(now, id, &mut self.topology, &self.settings, &mut self.outbox);
        } else if link.heard_at.is_some() {
            // Dialing again at once tells a dead process from a broken link.
            self.tend_links(now);
        }
        self.settle(now);
    }

    /// Takes the answer to [`Action::Resolve`]: no addresses if the lookup failed.
    pub fn handle_resolved(&mut self, now: Millis, id: NodeId, addresses: &[IpAddr]) {
        self.lookups.finish(now, id, addresses, &mut self.topology);
        self.settle(now);
    }

    pub fn handle_saved(&mut self, revision: Revision) {
        self.output.finish_save(revision);
    }

    pub fn handle_timeout(&mut self, now: Millis) {
        if now >= self.next_tick_at {
            self.tick(now);
        }
        self.settle(now);
    }

    /// With `safe-restart`, whether this primary was frozen for long enough to have been replaced.
    /// It must serve nothing before its next `handle_timeout`, which decides for how much longer.
    #[inline]
    pub fn has_overslept(&self, now: Millis) -> bool {
        now + TICK_MS > self.next_tick_at + self.settings.node_timeout_ms.max(PAUSE_MS)
            && self.settings.safe_restart
            && self.has_sibling()
    }

    /// Whether this primary has been out of touch, and has yet to hear that no replica took its place.
    pub fn may_be_replaced(&self, now: Millis) -> bool {
        self.has_sibling()
            && (self.has_overslept(now) || self.health.is_in_doubt() || !self.topology.reaches_majority())
    }

    /// Whether this node is a primary that another could replace. Just after a promotion, its siblings do not follow it yet.
    fn has_sibling(&self) -> bool {
        let myself = &self.topology.myself;
        let is_sibling = |node: &Node| node.primary() == Some(myself.id) || node.shard == myself.shard;
        myself.is_primary() && self.topology.peers.values().any(is_sibling)
    }

    pub fn poll_timeout(&self) -> Millis {
        let busy = self.leadership.is_busy().then_some(self.now + BUSY_TICK_MS);
        let has_news = self.has_news || !self.topology.changes.is_empty();
        let news = has_news.then_some(self.next_news_at);
        [busy, news].into_iter().flatten().fold(self.next_tick_at, Millis::min)
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.output.poll()
    }

    /// The next version of nodes.conf to write, unless a write is still unconfirmed.
    pub fn poll_save(&mut self) -> Option<Save> {
        let revision = self.output.begin_save()?;
        Some(Save { revision, contents: self.nodes_file() })
    }

    fn tick(&mut self, now: Millis) {
        if self.has_overslept(now) {
            self.health.doubt(now);
        }
        let late_ms = now - std::mem::replace(&mut self.next_tick_at, now + TICK_MS);
        if late_ms > PAUSE_MS {
            detector::excuse_pause(now, late_ms, &mut self.topology);
        }
        self.membership.expire(now, &self.settings);
        self.tend_links(now);
        let Self { topology, settings, outbox, .. } = self;
        detector::check_silence(now, topology, settings, outbox);
        self.leadership.handover.remind(self.leadership.stated_offset(topology), topology, outbox);
        self.health.ask_voters(now, topology, outbox);
        if settings.resolve_hostnames {
            self.lookups.start_due(now, topology, &mut self.output);
        }
        if settings.allow_replica_migration && self.health.outage().is_none() {
            self.replica_migration.advance(now, topology, settings);
        }
        self.health.assess(now, self.leadership.recovery.is_some(), topology, settings);
    }

    fn tend_links(&mut self, now: Millis) {
        let Self { links, topology, membership, settings, outbox, output, .. } = self;
        dialer::prune(now, links, topology, membership, settings, output);
        dialer::dial_and_ping(now, links, topology, settings, outbox, output);
        membership.dial(now, links, outbox, output);
    }

    /// Draws the consequences of whatever just happened, then sends what was queued.
    fn settle(&mut self, now: Millis) {
        self.now = now;
        let Self { topology, settings, rng, outbox, .. } = self;
        if self.leadership.advance(now, topology, settings, rng, outbox) {
            self.health.confirm();
        }
        let changes = std::mem::take(&mut self.topology.changes);
        if changes.contains(Changes::ADDRESSES) {
            self.tend_links(now);
        }
        if changes.contains(Changes::VIEW) {
            self.output.revise(changes.contains(Changes::PROMISE));
            self.voter.forget_settled(&self.topology);
            let recovering = self.leadership.recovery.is_some();
            self.health.assess(now, recovering, &self.topology, &self.settings);
        }
        self.has_news |= changes.contains(Changes::NEWS);
        self.flush(now);
    }
}
