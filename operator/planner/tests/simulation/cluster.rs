//! Nodes that run the real cluster protocol. This plays the server's part: replication copies a
//! primary's data, whatever that is, and a slot move takes a while and then switches in one step.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use keyfleet_cluster::{Cluster, Command, Dataset, Failover, MoveStep, NodeId, Settings, SlotSet};
use keyfleet_planner::model::{ClusterView, Moves, NodeView, Observation, Place, Replication, Slots, State};
use keyfleet_planner::{Action, Claim, Goal, Plan, Promotion, Step};
use keyfleet_position::Origin;

use crate::host::Host;
use crate::platform::{Nodes, Spec};
use crate::world::World;

const PORT: u16 = 6379;
/// As in the operator.
const PROMOTION_DEADLINE_MS: u64 = 5500;
/// For this long, nodes tell each other to forget one that was forgotten.
const BAN_MS: u64 = 60_000;
/// A host on this side reaches nobody.
const UNPLUGGED: u8 = 1;

/// What is in a place, from one pod to the next.
#[derive(Default)]
struct Seat {
    host: Option<usize>,
    nodes_file: Option<String>,
    offset: u64,
    terms: Vec<Origin>,
    keys: Slots,
    has_synced: bool,
    banned_until: u64,
    /// When it started, or last took part in a move.
    quiet_since: u64,
    has_moved: bool,
}

struct Move {
    /// The source and the target, each with its process's run.
    ends: [(Place, usize, u32); 2],
    slots: Slots,
    switches_at: u64,
    has_switched: bool,
}

pub struct ClusterNodes {
    world: World,
    settings: Settings,
    has_storage: bool,
    seats: BTreeMap<Place, Seat>,
    moves: Vec<Move>,
}

fn slot_set(slots: &Slots) -> SlotSet {
    slots.bounds().fold(SlotSet::default(), |set, (first, last)| set.union(&SlotSet::range(first as u16..=last as u16)))
}

fn slots(set: &SlotSet) -> Slots {
    let words: Vec<_> = set.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect();
    Slots::parse(words.iter().map(String::as_str)).expect("slots are in range")
}

impl ClusterNodes {
    fn host(&self, place: Place) -> Option<usize> {
        self.seats.get(&place)?.host.filter(|host| self.world.hosts[*host].process.is_some())
    }

    fn cluster(&self, place: Place) -> Option<&Cluster> {
        Some(&self.world.hosts[self.host(place)?].process.as_ref()?.cluster)
    }

    fn place_of(&self, id: NodeId) -> Option<Place> {
        self.seats.keys().copied().find(|place| self.cluster(*place).is_some_and(|it| it.topology().myself.id == id))
    }

    /// The primary that the place is in sync with.
    fn upstream(&self, place: Place) -> Option<Place> {
        let process = self.world.hosts[self.host(place)?].process.as_ref()?;
        let primary = self.place_of(process.following.filter(|_| process.is_linked())?)?;
        self.leads(primary).then_some(primary)
    }

    fn leads(&self, place: Place) -> bool {
        self.cluster(place).is_some_and(|it| it.topology().myself.is_primary() && !it.is_recovering())
    }

    /// Says whether it was accepted.
    fn command(&mut self, place: Place, command: Command) -> bool {
        let Some(host) = self.host(place) else { return false };
        let dataset = self.world.hosts[host].dataset();
        let dataset = Dataset { has_keys: !self.seats[&place].keys.is_empty(), ..dataset };
        self.world.drive(host, |cluster, now| {
            cluster.handle_dataset(now, dataset);
            cluster.handle_command(now, command).is_ok()
        })
    }

    fn set_keys(&mut self, place: Place, keys: Slots) {
        let host = self.host(place).expect("only a process takes writes");
        self.world.hosts[host].process.iter_mut().for_each(|process| process.writes += 1);
        self.seats.entry(place).or_default().keys = keys;
        self.replicate();
    }

    fn replicate(&mut self) {
        let links: Vec<_> = self.seats.keys().filter_map(|place| Some((*place, self.upstream(*place)?))).collect();
        for (replica, primary) in links {
            let keys = self.seats[&primary].keys.clone();
            let seat = self.seats.entry(replica).or_default();
            (seat.keys, seat.has_synced) = (keys, true);
        }
    }

    /// Says whether the move goes on.
    fn advance(&mut self, this: &mut Move) -> bool {
        let ([(source, ..), (target, ..)], set) = (this.ends, slot_set(&this.slots));
        let is_fit = |&(place, host, run): &(Place, usize, u32)| {
            let is_same = self.host(place) == Some(host) && self.world.hosts[host].run == run;
            is_same && self.leads(place) && self.cluster(place).is_some_and(|it| !it.writes_paused())
        };
        let is_owner = self.cluster(source).is_some_and(|it| set.difference(&it.topology().myself.slots).is_empty());
        if !this.ends.iter().all(is_fit) || !is_owner {
            return false;
        } else if this.has_switched || self.world.now < this.switches_at {
            return true;
        }
        let source_epoch = self.cluster(source).map_or(0, |it| it.topology().current_epoch);
        let moved = self.seats[&source].keys.shared_with(&this.slots);
        // Whatever else there is of these slots is stale from now on.
        self.seats.values_mut().for_each(|seat| seat.keys = seat.keys.without(&this.slots));
        self.set_keys(target, Slots::union([&self.seats[&target].keys, &moved]));
        self.command(source, Command::Move(MoveStep::Release(set.clone())));
        self.command(target, Command::Move(MoveStep::Adopt { slots: set, source_epoch }));
        this.has_switched = true;
        for seat in self.seats.iter_mut().filter(|(place, _)| [source, target].contains(place)).map(|(_, seat)| seat) {
            (seat.has_moved, seat.quiet_since) = (true, self.world.now);
        }
        true
    }

    fn promote(&mut self, place: Place, promotion: Promotion) {
        let how = match promotion {
            Promotion::Handover => Failover::Plain,
            Promotion::Vote => Failover::Force,
            _ => Failover::Takeover,
        };
        let deadline = self.world.now + PROMOTION_DEADLINE_MS;
        if self.command(place, Command::Failover(how)) {
            while !self.leads(place) && self.world.now < deadline {
                self.run_for(20);
            }
        }
    }
}

impl Nodes for ClusterNodes {
    const MAX_SHARDS: u32 = 4;
    const MAX_SENTINELS: u32 = 0;

    fn new(has_storage: bool, seed: u64) -> Self {
        let settings = Settings {
            node_timeout_ms: 5000,
            safe_restart: true,
            fast_failover: true,
            resolve_hostnames: true,
            allow_replica_migration: false,
            require_full_coverage: false,
            ..Settings::default()
        };
        let mut world = World::new(0, &settings, seed);
        world.max_delay_ms = [2, 2, 10][world.rng.usize(..3)];
        Self { world, settings, has_storage, seats: BTreeMap::new(), moves: Vec::new() }
    }

    fn plan(Spec { shards, replicas, .. }: Spec, is_refused: bool, observation: &Observation) -> Plan {
        keyfleet_planner::cluster::plan(Goal { shards, replicas, is_refused }, observation)
    }

    fn now_ms(&self) -> u64 {
        self.world.now
    }

    fn run_for(&mut self, duration_ms: u64) {
        self.world.run_for(duration_ms);
        self.replicate();
        for (host, lost) in std::mem::take(&mut self.world.dropped_keys) {
            let seats = self.seats.values_mut().filter(|seat| seat.host == Some(host));
            seats.for_each(|seat| seat.keys = seat.keys.without(&slots(&lost)));
        }
        let mut moves = std::mem::take(&mut self.moves);
        moves.retain_mut(|each| self.advance(each));
        self.moves = moves;
    }

    fn start(&mut self, place: Place) {
        let (seat, world) = (self.seats.entry(place).or_default(), &mut self.world);
        let index = *seat.host.get_or_insert_with(|| {
            world.hosts.push(Host::new(world.hosts.len(), NodeId::random(&mut world.rng), &self.settings));
            world.hosts.len() - 1
        });
        let host = &mut world.hosts[index];
        (host.settings.hostname, host.settings.address.ip) = (place.name("sim"), Some(host.ip));
        (host.nodes_file, host.snapshot) = (seat.nodes_file.clone(), seat.offset);
        host.terms.clone_from(&seat.terms);
        let own_line = seat.nodes_file.iter().flat_map(|file| file.lines()).find(|line| line.contains("myself"));
        host.id = own_line.and_then(|line| NodeId::parse(&line.as_bytes()[..40])).unwrap_or(host.id);
        (seat.has_synced, seat.has_moved, seat.quiet_since) = (false, false, world.now);
        world.start(index);
    }

    fn ask_to_stop(&mut self, place: Place) {
        let host = self.host(place).expect("it runs");
        self.world.drive(host, |cluster, now| cluster.hand_over(now));
    }

    fn may_exit(&self, place: Place) -> bool {
        self.cluster(place).is_none_or(|it| !it.writes_paused() && it.has_saved_itself()) && self.may_be_disturbed()
    }

    fn kill(&mut self, place: Place) {
        let Some(index) = self.host(place) else { return };
        let (seat, host) = (self.seats.entry(place).or_default(), &self.world.hosts[index]);
        seat.nodes_file.clone_from(&host.nodes_file);
        if self.has_storage {
            seat.offset = host.process.as_ref().map_or(0, |process| process.writes);
            seat.terms.clone_from(&host.terms);
        } else {
            seat.keys = Slots::default();
        }
        self.world.kill(index);
    }

    fn give_up_address(&mut self, place: Place) {
        if let Some(host) = self.seats.entry(place).or_default().host.take() {
            // Its last packets, which close its connections, have left already.
            (self.world.hosts[host].side, self.world.hosts[host].settings.hostname) = (UNPLUGGED, String::new());
        }
    }

    fn wipe_disk(&mut self, place: Place) {
        self.seats.remove(&place);
    }

    fn ask(&mut self, place: Place) -> (State, bool) {
        let (seat, cluster) = (&self.seats[&place], self.cluster(place).expect("it runs"));
        let host = &self.world.hosts[self.host(place).expect("it runs")];
        let myself = &cluster.topology().myself;
        let running = self.moves.iter().any(|each| each.ends.iter().any(|end| end.0 == place));
        let quiet_seconds = (self.world.now - seat.quiet_since) / 1000;
        let moves = Moves { running, quiet_seconds, has_moved: seat.has_moved, ..Moves::default() };
        let view = NodeView {
            keys: u64::from(seat.keys.count()),
            position: host.position(),
            replication: match self.upstream(place) {
                Some(_) => Replication::Linked,
                None if seat.has_synced => Replication::LinkLost,
                None => Replication::NeverLinked,
            },
            cluster: Some(
                ClusterView::parse(&cluster.info_text(), &cluster.nodes_text(false), moves).expect("its own words"),
            ),
            ..NodeView::parse(SocketAddr::new(host.ip, PORT), "").expect("nothing to misread")
        };
        let is_ready =
            if myself.is_primary() { self.leads(place) && !myself.slots.is_empty() } else { seat.has_synced };
        (State::Answering(Box::new(view)), is_ready)
    }

    fn perform(&mut self, Action { at, step }: &Action) {
        let id_in = |text: &str| NodeId::parse(text.as_bytes()).expect("a node's id");
        match step {
            Step::Meet(to) => _ = self.command(*at, Command::Meet { ip: to.ip(), port: PORT, bus_port: PORT + 10_000 }),
            Step::Forget { id } => {
                if let Some(replica) = self.place_of(id_in(id)).filter(|it| self.upstream(*it).is_some()) {
                    self.seats.entry(replica).or_default().banned_until = self.world.now + BAN_MS;
                }
                self.command(*at, Command::Forget(id_in(id)));
            }
            Step::Replicate { id, .. } => {
                if self.command(*at, Command::Replicate(id_in(id))) {
                    self.seats.entry(*at).or_default().has_synced = false;
                }
            }
            Step::Claim(slots, claim) => {
                if let Claim::Founding { epoch } = claim {
                    self.command(*at, Command::SetConfigEpoch(*epoch));
                }
                if self.command(*at, Command::AddSlots(slot_set(slots))) && *claim == Claim::Lost {
                    self.command(*at, Command::BumpEpoch);
                }
            }
            Step::Promote(promotion) => self.promote(*at, *promotion),
            Step::Move { slots, id, .. } => {
                let end = |place| self.host(place).map(|host| (place, host, self.world.hosts[host].run));
                if let (Some(source), Some(target)) = (end(*at), self.place_of(id_in(id)).and_then(end)) {
                    let switches_at = self.world.now + self.world.rng.u64(10..250);
                    self.moves.push(Move {
                        ends: [source, target],
                        slots: slots.clone(),
                        switches_at,
                        has_switched: false,
                    });
                }
            }
            other => panic!("nothing here calls for the step \"{other}\""),
        }
        // A node answers once the change is in its file.
        while self.cluster(*at).is_some_and(|it| it.saved_revision() < it.revision() && !it.has_saved_itself()) {
            self.run_for(1);
        }
    }

    fn fill(&mut self) {
        for place in self.seats.keys().copied().filter(|place| self.leads(*place)).collect::<Vec<_>>() {
            self.set_keys(place, slots(&self.cluster(place).expect("it leads").topology().myself.slots));
        }
        self.world.writing = true;
        self.run_for(40);
    }

    fn data(&self, place: Place) -> Slots {
        self.seats.get(&place).map(|seat| seat.keys.clone()).unwrap_or_default()
    }

    fn is_given_up(&self, place: Place) -> bool {
        self.seats.get(&place).is_some_and(|seat| self.world.now < seat.banned_until && !self.leads(place))
    }

    fn served(&self) -> Slots {
        let served =
            |place: &Place| Some(slots(&self.cluster(*place)?.topology().myself.slots).shared_with(&self.data(*place)));
        Slots::union(&self.seats.keys().filter_map(served).collect::<Vec<_>>())
    }

    fn may_be_disturbed(&self) -> bool {
        self.moves.iter().all(|each| !each.has_switched)
    }

    fn describe(&self) -> String {
        let seat = |(place, seat): (&Place, &Seat)| {
            let nodes = self.cluster(*place).map(|it| format!("{:?}\n{}", it.outage(), it.nodes_text(false)));
            format!("\n{place} holds {}: {}", seat.keys, nodes.unwrap_or_default())
        };
        self.seats.iter().map(seat).collect()
    }
}
