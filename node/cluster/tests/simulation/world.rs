//! The network, the clock, and the driver that a real server would be.

use std::collections::BTreeMap;
use std::net::IpAddr;

use keyfleet_cluster::wire::{self, Body, Packet, Publication};
use keyfleet_cluster::{Action, Cluster, Hangup, LinkId, Millis, NodeId, Save, Settings, SlotSet};

use crate::checks::Ledger;
use crate::host::Host;

const REPLICATION_STEP_MS: Millis = 20;

/// Faults that a correct driver never has, to show that the checks would see them.
#[derive(Clone, Copy, PartialEq)]
pub enum PlantedBug {
    VotesForEveryone,
    ConfirmsUnsavedState,
}

#[derive(Clone, Copy)]
struct End {
    host: usize,
    run: u32,
    /// `None` until the connection is accepted.
    link: Option<LinkId>,
    /// TCP keeps order, so nothing arrives here before this.
    last_arrival: Millis,
}

enum Event {
    Wake,
    Accept(usize),
    Packet(usize, usize, Box<Packet>),
    Hangup(usize, usize, Hangup),
    Saved(Save),
    Resolved(NodeId, Vec<IpAddr>),
}

pub struct World {
    pub now: Millis,
    pub hosts: Vec<Host>,
    pub rng: fastrand::Rng,
    pub max_delay_ms: Millis,
    pub loss: f64,
    /// Two hosts between which no packet passes.
    pub cut: Option<[usize; 2]>,
    /// Whether every primary that can takes a write at each replication step.
    pub writing: bool,
    pub dns_works: bool,
    /// Whether to encode and decode each packet, which is slow, and count its bytes.
    pub uses_codec: bool,
    pub bug: Option<PlantedBug>,
    pub ledger: Ledger,
    pub delivered: Vec<(usize, Publication)>,
    pub dropped_keys: Vec<(usize, SlotSet)>,
    /// By time and order of creation: the host, its run, and what happens to it.
    events: BTreeMap<(Millis, u64), (usize, u32, Event)>,
    sequence: u64,
    connections: Vec<[End; 2]>,
}

impl World {
    pub fn new(count: usize, settings: &Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut world = Self {
            now: 1_700_000_000_000,
            hosts: (0..count).map(|index| Host::new(index, NodeId::random(&mut rng), settings)).collect(),
            rng,
            max_delay_ms: 2,
            loss: 0.0,
            cut: None,
            writing: false,
            dns_works: true,
            uses_codec: false,
            bug: None,
            ledger: Ledger::default(),
            delivered: Vec::new(),
            dropped_keys: Vec::new(),
            events: BTreeMap::new(),
            sequence: 0,
            connections: Vec::new(),
        };
        (0..count).for_each(|host| world.start(host));
        world
    }

    pub fn add_host(&mut self) -> usize {
        let host = self.hosts.len();
        self.hosts.push(Host::new(host, NodeId::random(&mut self.rng), &self.hosts[0].settings));
        self.start(host);
        host
    }

    pub fn start(&mut self, host: usize) {
        self.hosts[host].start(self.now, self.rng.u64(..));
        self.drive(host, |_, _| ());
    }

    pub fn kill(&mut self, host: usize) {
        for (connection, end) in self.hosts[host].process.take().into_iter().flat_map(|dead| dead.links.into_values()) {
            self.transmit(connection, 1 - end, Event::Hangup(connection, 1 - end, Hangup::Lost));
        }
    }

    /// Each peer misses all that is on its way from `host`, or none of it.
    pub fn lose_packets_from(&mut self, host: usize) {
        let chance = [0.5, 0.8, 1.0][self.rng.usize(..3)];
        let misses: Vec<_> = self.hosts.iter().map(|_| self.rng.f64() < chance).collect();
        self.events.retain(|_, (to, _, event)| match *event {
            Event::Packet(connection, end, _) => !misses[*to] || self.connections[connection][1 - end].host != host,
            _ => true,
        });
    }

    pub fn run_for(&mut self, duration_ms: Millis) {
        let end = self.now + duration_ms;
        while self.now < end {
            let step_end = end.min(self.now + REPLICATION_STEP_MS);
            while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= step_end) {
                let ((at, _), (host, run, event)) = entry.remove_entry();
                self.now = at;
                self.dispatch(host, run, event);
            }
            self.now = step_end;
            self.replicate();
        }
    }

    /// Lets a host's protocol handle something, then does what it asks.
    pub fn drive<T>(&mut self, host: usize, input: impl FnOnce(&mut Cluster, Millis) -> T) -> T {
        let ahead = self.hosts[host].clock_ahead_ms;
        let dataset = self.hosts[host].dataset();
        let process = self.hosts[host].process.as_mut().expect("a running host");
        process.cluster.handle_dataset(self.now + ahead, dataset);
        let outcome = input(&mut process.cluster, self.now + ahead);

        let actions: Vec<_> = std::iter::from_fn(|| process.cluster.poll_action()).collect();
        let save = process.cluster.poll_save();
        let wake_at = process.cluster.poll_timeout().saturating_sub(ahead).max(self.now + 1);
        if wake_at < process.wake_at {
            process.wake_at = wake_at;
            self.schedule(wake_at, host, Event::Wake);
        }
        if let Some(save) = save {
            self.schedule(self.now + self.hosts[host].save_delay_ms, host, Event::Saved(save));
        }
        self.hosts[host].notice_role(self.now);
        actions.into_iter().for_each(|action| self.perform(host, action));
        outcome
    }

    fn links(&mut self, host: usize) -> &mut BTreeMap<LinkId, (usize, usize)> {
        &mut self.hosts[host].process.as_mut().expect("a running host").links
    }

    fn perform(&mut self, host: usize, action: Action) {
        match action {
            Action::Connect(link, address) => {
                let Some(peer) = self.hosts.iter().position(|peer| peer.ip == address.ip()) else { return };
                let end = |host: usize, link| End { host, run: self.hosts[host].run, link, last_arrival: 0 };
                let connection = self.connections.len();
                self.connections.push([end(host, Some(link)), end(peer, None)]);
                self.links(host).insert(link, (connection, 0));
                self.transmit(connection, 1, Event::Accept(connection));
            }
            Action::Send(link, mut packet) => {
                let Some(&(connection, end)) = self.links(host).get(&link) else { return };
                self.ledger.record(&packet);
                if self.uses_codec {
                    let mut bytes = Vec::new();
                    wire::encode(&packet, &mut bytes);
                    self.hosts[host].bytes_sent += bytes.len();
                    *packet = wire::decode(&bytes).expect("our own packet");
                }
                self.transmit(connection, 1 - end, Event::Packet(connection, 1 - end, packet));
            }
            Action::Close(link) => {
                if let Some((connection, end)) = self.links(host).remove(&link) {
                    self.transmit(connection, 1 - end, Event::Hangup(connection, 1 - end, Hangup::Lost));
                }
            }
            Action::Resolve(id, name) => {
                let named = self.hosts.iter().filter(|peer| self.dns_works && peer.settings.hostname == name);
                self.schedule(self.now + 10, host, Event::Resolved(id, named.map(|peer| peer.ip).collect()));
            }
            Action::Deliver(publication) => self.delivered.push((host, (*publication).clone())),
            Action::DropKeys(slots) => self.dropped_keys.push((host, slots)),
        }
    }

    fn transmit(&mut self, connection: usize, to: usize, event: Event) {
        let ends = &mut self.connections[connection];
        let [one, other] = ends.map(|end| end.host);
        let is_cut = self.cut.is_some_and(|pair| pair == [one, other] || pair == [other, one]);
        if self.hosts[one].side != self.hosts[other].side || is_cut || self.rng.f64() < self.loss {
            return;
        }
        let end = &mut ends[to];
        end.last_arrival = end.last_arrival.max(self.now + self.rng.u64(1..=self.max_delay_ms));
        self.sequence += 1;
        self.events.insert((end.last_arrival, self.sequence), (end.host, end.run, event));
    }

    fn schedule(&mut self, at: Millis, host: usize, event: Event) {
        self.sequence += 1;
        self.events.insert((at, self.sequence), (host, self.hosts[host].run, event));
    }

    fn dispatch(&mut self, host: usize, run: u32, event: Event) {
        let machine = &mut self.hosts[host];
        let Some(process) = machine.process.as_mut().filter(|_| machine.run == run) else {
            return match event {
                Event::Accept(at) => self.transmit(at, 0, Event::Hangup(at, 0, Hangup::Refused)),
                Event::Packet(at, end, _) => self.transmit(at, 1 - end, Event::Hangup(at, 1 - end, Hangup::Lost)),
                _ => {}
            };
        };
        if self.now <= machine.paused_until {
            let resume_at = machine.paused_until + 1;
            return self.schedule(resume_at, host, event);
        }
        match event {
            Event::Wake if self.now < process.wake_at => {}
            Event::Wake => {
                process.wake_at = Millis::MAX;
                self.drive(host, |cluster, now| cluster.handle_timeout(now));
            }
            Event::Accept(connection) => {
                let (local_ip, peer_ip) = (machine.ip, self.hosts[self.connections[connection][0].host].ip);
                let link = self.drive(host, |cluster, now| cluster.handle_accepted(now, peer_ip, local_ip));
                self.connections[connection][1].link = Some(link);
                self.links(host).insert(link, (connection, 1));
            }
            Event::Packet(connection, end, packet) => {
                let Some(link) = self.connections[connection][end].link else { return };
                if self.bug == Some(PlantedBug::VotesForEveryone) && packet.body == Body::VoteRequest {
                    let header = wire::Header { sender: machine.id, ..packet.header.clone() };
                    return self.perform(host, Action::Send(link, Box::new(Packet { header, body: Body::Vote })));
                }
                self.drive(host, |cluster, now| cluster.handle_packet(now, link, &packet));
            }
            Event::Hangup(connection, end, hangup) => {
                let Some(link) = self.connections[connection][end].link else { return };
                process.links.remove(&link);
                self.drive(host, |cluster, now| cluster.handle_hangup(now, link, hangup));
            }
            Event::Saved(save) => {
                if self.bug != Some(PlantedBug::ConfirmsUnsavedState) {
                    machine.nodes_file = Some(save.contents);
                }
                self.drive(host, |cluster, _| cluster.handle_saved(save.revision));
            }
            Event::Resolved(id, found) => self.drive(host, |cluster, now| cluster.handle_resolved(now, id, &found)),
        }
    }

    /// Primaries take a write, and each replica that its primary lets sync copies whatever it has.
    fn replicate(&mut self) {
        let (now, mut sources) = (self.now, BTreeMap::new());
        for host in self.hosts.iter_mut().filter(|host| now > host.paused_until) {
            let Some(process) = &mut host.process else { continue };
            let myself = &process.cluster.topology().myself;
            if myself.is_primary() && !process.cluster.is_recovering() {
                let writable = self.writing && myself.slots.first().is_some_and(|slot| process.takes_writes(slot));
                process.writes += u64::from(writable);
                sources.insert(host.id, (host.side, process.writes, host.terms.clone()));
            }
        }
        for host in self.hosts.iter_mut().filter(|host| now > host.paused_until) {
            let Some(process) = &mut host.process else { continue };
            let primary = process.cluster.topology().myself.primary();
            let source = primary
                .and_then(|id| sources.get(&id))
                .filter(|(side, ..)| *side == host.side && !host.is_slow_to_sync);
            process.following = source.and(primary);
            if let Some((_, writes, terms)) = source {
                process.writes = *writes;
                host.terms.clone_from(terms);
            }
        }
    }
}
