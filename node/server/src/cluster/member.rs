//! This node as a member of its cluster: the protocol, and the I/O that it asks for.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use keyfleet_cluster::wire::Publication;
use keyfleet_cluster::{
    Action, Cluster, Command, Dataset, Millis, NodeId, Outage, Revision, SLOT_COUNT, SlotSet, SlotState,
};
use keyfleet_engine::prelude::*;
use keyfleet_engine::{Channel, Clock, PauseReason, Routing};
use keyfleet_platform::Token;
use keyfleet_position::Position;
use keyfleet_replication::moves::Moves;

use super::bus::Bus;
use super::moves::MoveHost;
use super::nodes_file::NodesFile;
use super::{routing, samples, settings};
use crate::metrics::Sample;
use crate::net::{self, Network};
use crate::resolver::Resolver;

/// Its events say that the bus has some of its own.
pub const BUS_TOKEN: Token = Token(net::FIRST_FOREIGN_TOKEN);

/// Where the data stands, and the link to the primary, as the node last saw them.
#[derive(Clone, Copy)]
pub struct DataState {
    pub offset: u64,
    pub position: Position,
    pub is_aof_incomplete: bool,
    pub link_to_primary: Option<ClientId>,
}

/// The protocol's time: that of the system at the start, and steady from then on.
#[derive(Clone, Copy)]
pub struct SteadyClock {
    origin: (Instant, Millis),
    /// The engine's clock stands still during a script, and this one must not go back to it.
    floor: Millis,
}

impl SteadyClock {
    pub fn now(self, clock: &Clock) -> Millis {
        self.at(clock.now())
    }

    fn at(self, instant: Instant) -> Millis {
        self.floor.max(self.origin.1 + instant.duration_since(self.origin.0).as_millis() as Millis)
    }
}

/// Past this the bus is not read until the script ends.
const MAX_BACKLOG_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Backlog {
    publications: Vec<Arc<Publication>>,
    publication_bytes: usize,
    lost_slots: SlotSet,
    saves: Vec<io::Result<Revision>>,
}

pub struct Member {
    pub cluster: Cluster,
    pub bus: Bus,
    pub data: DataState,
    pub moves: Moves,
    pub(super) clock: SteadyClock,
    file: NodesFile,
    resolver: Resolver<NodeId>,
    bus_port: u16,
    /// Clients whose change is not on disk yet.
    unacknowledged: VecDeque<(Revision, ClientId)>,
    /// What waiting clients were last checked against.
    checked: (Revision, Option<Outage>),
    /// What the engine was last told to withhold.
    withheld: SlotSet,
    /// What the protocol was last told of the data.
    dataset: Dataset,
    /// Work for the engine, which has to wait while a script runs.
    backlog: Backlog,
}

impl Member {
    pub fn start(engine: &Engine, net: &Network) -> anyhow::Result<Self> {
        let config = engine.config();
        settings::check(config).map_err(|(name, cause)| anyhow::anyhow!("{name}: {cause}"))?;
        let bus_port = settings::bus_port(config).context(
            "The port is too high: the cluster bus is 10,000 above it. Use 55535 or less, or set cluster-port",
        )?;
        let platform = net.background.platform.clone();
        let listeners = net::listen_on_all(&*platform.network, config, bus_port)?;
        let mut bus = Bus::new(platform, listeners, net.tls.clone()).context("Can't start the cluster bus")?;
        net.poller.register(bus.descriptor(), BUS_TOKEN)?;
        let file = NodesFile::open(config.dir.join(&config.cluster_config_file), &bus.background)?;
        let now = engine.clock().now_ms() as Millis;
        let path = file.path.display();
        let mut rng = fastrand::Rng::with_seed(bus.background.process.random_u64());
        let settings = settings::from_config(config, bus_port);
        let mut cluster = match file.read().with_context(|| format!("Can't read {path}"))? {
            None => Cluster::new(now, settings, NodeId::random(&mut rng), rng.u64(..)),
            Some(text) => Cluster::restore(now, settings, &text, rng.u64(..))
                .with_context(|| format!("Unrecoverable error: corrupted cluster config file {path}"))?,
        };
        if let Some(save) = cluster.poll_save() {
            file.write_now(&save.contents).with_context(|| format!("Can't write {path}"))?;
            cluster.handle_saved(save.revision);
        }
        bus.configure(now, config, &mut cluster);
        Ok(Self {
            resolver: Resolver::new(bus.background.clone()),
            moves: Moves::default(),
            data: DataState { offset: 0, position: Position::EMPTY, is_aof_incomplete: false, link_to_primary: None },
            clock: SteadyClock { origin: (engine.clock().now(), now), floor: now },
            unacknowledged: VecDeque::new(),
            checked: Default::default(),
            withheld: SlotSet::default(),
            dataset: Dataset::default(),
            backlog: Backlog::default(),
            cluster,
            bus,
            file,
            bus_port,
        })
    }

    pub fn configure(&mut self, engine: &mut Engine) {
        let now = self.observe(engine);
        self.bus.configure(now, engine.config(), &mut self.cluster);
        self.cluster.handle_settings(now, settings::from_config(engine.config(), self.bus_port));
        self.obey(engine, now);
    }

    /// Call it in every turn of the loop. `is_ready` says that the bus's file was readable.
    pub fn turn(&mut self, engine: &mut Engine, is_ready: bool) {
        let now = self.observe(engine);
        self.listen(now, is_ready);
        self.obey(engine, now);
        if self.moves.is_busy(&self.cluster) {
            self.moves.advance(&mut MoveHost { engine, background: &self.bus.background }, now, &mut self.cluster);
            engine.hold_writes(PauseReason::SlotMove, self.moves.stops_writes());
            self.obey(engine, now);
        }
        if self.may_delete(engine) {
            self.moves.delete_some(&mut MoveHost { engine, background: &self.bus.background }, &self.cluster);
            self.withhold(engine);
        }
    }

    /// Answers peers from inside a long script, so that they do not take this node for dead.
    pub fn keep_alive(&mut self) {
        if self.backlog.publication_bytes < MAX_BACKLOG_BYTES {
            let now = self.clock.at(self.bus.background.clock.now());
            self.clock.floor = now;
            self.cluster.handle_dataset(now, Dataset { busy: true, ..self.dataset });
            self.listen(now, true);
            self.speak(now);
        }
    }

    /// How long the loop may wait before [`Self::turn`] has work.
    pub fn time_to_next_timer(&self, engine: &Engine) -> Duration {
        if self.bus.has_unread() || self.may_delete(engine) || self.moves.has_work() {
            return Duration::ZERO;
        }
        let wait_ms = self.cluster.poll_timeout().saturating_sub(self.clock.now(engine.clock()));
        Duration::from_millis(wait_ms.min(self.moves.patience_ms()))
    }

    fn may_delete(&self, engine: &Engine) -> bool {
        self.moves.may_delete(!engine.is_paused() && !engine.conditions().is_loading, &self.cluster)
    }

    #[inline]
    pub fn route(&self, engine: &Engine, request: Routing<'_>) -> Outcome {
        if self.cluster.has_overslept(self.clock.now(engine.clock())) {
            return Err(routing::DOWN);
        }
        routing::route(&self.cluster, engine, request)
    }

    pub(super) fn command(&mut self, engine: &mut Engine, command: Command) -> Outcome {
        let host = &mut MoveHost { engine, background: &self.bus.background };
        match &command {
            Command::AddSlots(slots) => self.moves.finish_deleting(host, slots),
            Command::SetSlot(slot, state) => {
                let slots = SlotSet::single(*slot);
                if self.moves.moving().contains(*slot) && !matches!(state, SlotState::Stable) {
                    return Err(error!("ERR Slot {slot} is being moved by CLUSTER MIGRATESLOTS"));
                }
                self.moves.finish_deleting(host, &slots);
            }
            _ => {}
        }
        let now = self.observe(engine);
        let outcome = self.cluster.handle_command(now, command);
        self.obey(engine, now);
        outcome.map_err(|refusal| error!("ERR {refusal}"))
    }

    /// Answers OK once the view is on disk, so that a crash cannot undo what was acknowledged.
    pub(super) fn acknowledge_when_saved(&mut self, engine: &mut Engine, call: Call<'_>) {
        let revision = self.cluster.revision();
        if revision > self.cluster.saved_revision() && engine.can_suspend(call.client) {
            engine.suspend(call.client);
            self.unacknowledged.push_back((revision, call.client));
        } else {
            call.reply.ok();
        }
    }

    /// The packets leave at the next [`Self::turn`].
    pub fn publish(&mut self, kind: Channel, channel: &[u8], message: &[u8]) {
        if self.cluster.topology().node_count() > 1 {
            let sharded = kind == Channel::Shard;
            self.cluster.publish(Publication { channel: channel.into(), message: message.into(), sharded });
        }
    }

    /// Asks the best replica to take over, and returns false if there is none to ask.
    pub fn hand_over(&mut self, engine: &mut Engine) -> bool {
        let now = self.observe(engine);
        let has_heir = self.cluster.hand_over(now);
        self.obey(engine, now);
        has_heir
    }

    /// Whether this primary has been out of touch, and has yet to hear that it still leads.
    pub fn may_be_replaced(&self, now: Instant) -> bool {
        self.cluster.may_be_replaced(self.clock.at(now))
    }

    pub fn unready_reason(&self) -> Option<&'static str> {
        if self.cluster.is_recovering() {
            Some("comparing its data with its replicas'")
        } else if self.cluster.topology().voters().next().is_none() {
            Some("waiting to join a cluster that has slots")
        } else {
            None
        }
    }

    pub fn samples(&self) -> Vec<Sample> {
        samples::of(self.cluster.topology(), &self.moves)
    }

    pub fn reset_statistics(&mut self) {
        self.cluster.reset_statistics();
        self.bus.overflowed_links = 0;
    }

    /// Waits a little for nodes.conf to be up to date, before the process exits.
    pub fn finish_saving(&mut self) {
        while self.cluster.saved_revision() < self.cluster.revision() {
            if let Some(save) = self.cluster.poll_save() {
                self.file.start_save(save);
            }
            let Some(revision) = self.file.await_result() else { return };
            self.cluster.handle_saved(revision);
        }
    }

    fn observe(&mut self, engine: &Engine) -> Millis {
        let now = self.clock.now(engine.clock());
        let upstream = self.data.link_to_primary.and_then(|id| engine.clients().get(id));
        self.dataset = Dataset {
            offset: self.data.offset,
            position: self.data.position,
            has_keys: engine.keyspace().key_count() > 0,
            loading: engine.conditions().is_loading,
            link_up: upstream.is_some(),
            link_silent_ms: upstream.map_or(0, |link| (engine.clock().now_ms() - link.last_active_ms).max(0) as Millis),
            busy: false,
            aof_incomplete: self.data.is_aof_incomplete,
        };
        self.cluster.handle_dataset(now, self.dataset);
        now
    }

    /// Gives the protocol whatever has happened on its sockets, its file and its clock.
    fn listen(&mut self, now: Millis, is_ready: bool) {
        if is_ready {
            self.bus.poll(now, &mut self.cluster);
            while let Some(result) = self.file.poll_result() {
                match &result {
                    Ok(revision) => self.cluster.handle_saved(*revision),
                    Err(error) => {
                        tracing::warn!("Can't write {}, and will try again: {error}", self.file.path.display())
                    }
                }
                self.moves.storage.is_nodes_file_failing = result.is_err();
                self.backlog.saves.push(result);
            }
            while let Some((id, found)) = self.resolver.poll() {
                self.cluster.handle_resolved(now, id, &found);
            }
        }
        if self.bus.has_unread() {
            self.bus.receive(now, &mut self.cluster);
        }
        if now >= self.cluster.poll_timeout() {
            self.cluster.handle_timeout(now);
        }
    }

    /// Does what the protocol has asked for, but leaves the engine's part in the backlog.
    fn speak(&mut self, now: Millis) {
        loop {
            while let Some(action) = self.cluster.poll_action() {
                self.perform(now, action);
            }
            if self.bus.flush(now, &mut self.cluster) {
                break;
            }
        }
        if let Some(save) = self.cluster.poll_save() {
            self.file.start_save(save);
        }
    }

    fn clear_backlog(&mut self, engine: &mut Engine) {
        let Backlog { publications, lost_slots, saves, .. } = std::mem::take(&mut self.backlog);
        for publication in publications {
            let Publication { channel, message, sharded } = &*publication;
            let kind = if *sharded { Channel::Shard } else { Channel::Plain };
            engine.deliver(kind, channel, message);
        }
        if !lost_slots.is_empty() {
            let slots = lost_slots.difference(&self.cluster.topology().myself.slots);
            self.moves.handle_lost_slots(&MoveHost { engine, background: &self.bus.background }, &slots);
        }
        for result in saves {
            let is_settled = |waiter: &mut (Revision, _)| result.as_ref().map_or(true, |saved| waiter.0 <= *saved);
            while let Some((_, client)) = self.unacknowledged.pop_front_if(is_settled) {
                engine.answer(client, |reply| match &result {
                    Ok(_) => reply.ok(),
                    Err(error) => reply.error(format!("ERR error saving the cluster node config: {error}")),
                });
            }
        }
    }

    /// Does all that the protocol has asked for, and holds the engine to its view.
    fn obey(&mut self, engine: &mut Engine, now: Millis) {
        self.speak(now);
        self.clear_backlog(engine);
        let view = (self.cluster.revision(), self.cluster.outage());
        let is_new_view = std::mem::replace(&mut self.checked, view) != view;
        if is_new_view {
            routing::evict_waiters(&self.cluster, engine);
            if !self.cluster.topology().myself.is_primary() {
                self.moves.handle_demotion();
            }
        }
        if is_new_view || self.moves.is_busy(&self.cluster) || !self.moves.doomed().is_empty() {
            self.withhold(engine);
        }
    }

    /// Tells the engine which slots hold mere copies: those that are arriving, and those that have left.
    fn withhold(&mut self, engine: &mut Engine) {
        let topology = self.cluster.topology();
        let suspect = if topology.myself.is_primary() {
            // A slot that is imported key by key has whole keys, and the only ones.
            let by_key: SlotSet = topology.importing.keys().copied().collect();
            topology.in_transit.union(&self.moves.moving()).union(self.moves.doomed()).difference(&by_key)
        } else {
            SlotSet::range(0..=SLOT_COUNT - 1)
        };
        let withheld = suspect.difference(&topology.head_of(&topology.myself).slots);
        if withheld != self.withheld {
            engine.withhold_slots(withheld.iter().collect());
            self.withheld = withheld;
        }
    }

    fn perform(&mut self, now: Millis, action: Action) {
        match action {
            Action::Connect(link, address) => self.bus.connect(now, &mut self.cluster, link, address),
            Action::Send(link, packet) => self.bus.send(link, &packet),
            Action::Close(link) => self.bus.close(link),
            Action::Resolve(id, hostname) => {
                if !self.resolver.start(id, hostname) {
                    self.cluster.handle_resolved(now, id, &[]);
                }
            }
            Action::Deliver(publication) => {
                let bytes = size_of::<Publication>() + publication.channel.len() + publication.message.len();
                self.backlog.publication_bytes += bytes;
                self.backlog.publications.push(publication);
            }
            Action::DropKeys(slots) => self.backlog.lost_slots = self.backlog.lost_slots.union(&slots),
        }
    }
}
