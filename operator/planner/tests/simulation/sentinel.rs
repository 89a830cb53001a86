//! Sentinels that run the real protocol, over a model of replication. A place keeps its address from
//! one pod to the next, as it keeps its DNS name.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use keyfleet_planner::model::{
    Fields, Group, KnownAs, NodeView, Observation, Place, SentinelView, Slots, Standing, State,
};
use keyfleet_planner::sentinel::Goal;
use keyfleet_planner::{Action, Plan, Step};
use keyfleet_sentinel::{Host as Directives, Reply};

use crate::platform::{Nodes, Spec};
use crate::server::{Role, Server};
use crate::watcher::{NAME, lines};
use crate::world::{Host, PORT, World, host_at, ip_of};

const SERVERS: usize = 3;
/// The resource's defaults.
const OPTIONS: [(&str, u32); 2] = [("down-after-milliseconds", 5000), ("failover-timeout", 30_000)];
/// A host on this side is silent, where one with no process refuses connections.
const UNPLUGGED: u8 = 1;

pub struct SentinelNodes {
    world: World,
    has_storage: bool,
    /// What a sentinel in a new pod is told.
    config: String,
}

fn host(place: Place) -> usize {
    place.index as usize + if place.group == Group::Sentinels { SERVERS } else { 0 }
}

fn quorum(spec: Spec) -> u32 {
    spec.sentinels / 2 + 1
}

fn owned(fields: keyfleet_sentinel::Fields) -> Fields {
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

impl SentinelNodes {
    fn server(&self, host: usize) -> Option<&Server> {
        self.world.hosts[host].server.as_ref()
    }

    fn followers(&self, host: usize) -> impl Iterator<Item = &Server> {
        (0..SERVERS).filter_map(|other| self.server(other)).filter(move |it| it.role == Role::ReplicaOf(host))
    }

    fn replicaof(&mut self, host: usize, primary: &str) {
        let history = self.world.rng.u64(..);
        if let Some(server) = &mut self.world.hosts[host].server {
            server.replicaof(primary, self.world.now, history);
        }
    }

    /// A primary that steps down closes its clients, so sentinels ask it again at once.
    fn demote(&mut self, host: usize, role: Role) {
        let mut server = self.world.hosts[host].server.take().expect("it leads");
        self.world.kill(host);
        server.role = role;
        self.world.hosts[host].server = Some(server);
    }

    fn hand_over(&mut self, from: usize, to: usize) {
        let is_in_sync = self.server(to).is_some_and(|heir| heir.role == Role::ReplicaOf(from) && heir.is_link_up);
        if let Some(data) =
            self.server(from).filter(|it| it.role == Role::Primary && is_in_sync).map(|it| it.data.clone())
        {
            self.world.hosts[to].server.iter_mut().for_each(|heir| heir.data = data.clone());
            self.replicaof(to, "NO");
            self.demote(from, Role::ReplicaOf(to));
        }
    }
}

impl Nodes for SentinelNodes {
    const MAX_SHARDS: u32 = 1;
    const MAX_SENTINELS: u32 = 5;

    fn new(has_storage: bool, seed: u64) -> Self {
        let directives = Directives {
            safe_restart: true,
            fast_failover: true,
            deployment_id: "sim".into(),
            ..Directives::default()
        };
        let mut world = World::formed(SERVERS, 0, 1, directives, seed);
        (0..SERVERS).for_each(|host| world.wipe(host));
        world.hosts.extend((0..Self::MAX_SENTINELS).map(|_| Host::default()));
        world.max_delay_ms = [1, 1, 30][world.rng.usize(..3)];
        Self { world, has_storage, config: String::new() }
    }

    fn plan(spec: Spec, is_refused: bool, observation: &Observation) -> Plan {
        let (replicas, sentinels) = (spec.replicas, spec.sentinels);
        let goal = Goal { replicas, sentinels, quorum: quorum(spec), options: OPTIONS.into(), is_refused };
        keyfleet_planner::sentinel::plan(&goal, observation)
    }

    fn known_as(place: Place) -> KnownAs {
        KnownAs { host: ip_of(host(place)).to_string(), port: PORT }
    }

    fn set_template(&mut self, spec: Spec, sizes: &BTreeMap<Group, u32>) {
        self.config = format!("monitor {NAME} {} {PORT} {}\n", ip_of(0), quorum(spec));
        let replicas = 1..sizes[&Group::Shard(0)] as usize;
        self.config.extend(replicas.map(|host| format!("known-replica {NAME} {} {PORT}\n", ip_of(host))));
        self.config.extend(OPTIONS.map(|(option, value)| format!("{option} {NAME} {value}\n")));
    }

    fn now_ms(&self) -> u64 {
        self.world.now
    }

    fn run_for(&mut self, duration_ms: u64) {
        self.world.run_for(duration_ms);
    }

    fn start(&mut self, place: Place) {
        let machine = &mut self.world.hosts[host(place)];
        machine.side = 0;
        if machine.file.is_empty() {
            machine.file = lines(&self.config);
        }
        self.world.start(host(place));
    }

    fn ask_to_stop(&mut self, place: Place) {
        let leads = self.server(host(place)).is_some_and(|server| server.role == Role::Primary);
        if leads && self.followers(host(place)).any(|replica| replica.is_link_up) {
            self.demote(host(place), Role::Awaiting);
        }
    }

    fn may_exit(&self, place: Place) -> bool {
        let has_resigned = self.server(host(place)).is_some_and(|server| server.role == Role::Awaiting);
        !has_resigned || self.followers(host(place)).all(|replica| replica.last_up.is_none())
    }

    fn kill(&mut self, place: Place) {
        self.world.kill(host(place));
        let stored = &mut self.world.hosts[host(place)].stored;
        // A role is not kept: a pod's config cannot be rewritten.
        *stored = (None, if self.has_storage { stored.1.clone() } else { Default::default() });
    }

    fn give_up_address(&mut self, place: Place) {
        self.world.hosts[host(place)].side = if self.world.rng.bool() { UNPLUGGED } else { 0 };
    }

    fn wipe_disk(&mut self, place: Place) {
        self.world.wipe(host(place));
        self.world.hosts[host(place)].file.clear();
    }

    fn ask(&mut self, place: Place) -> (State, bool) {
        let (now, machine) = (self.world.now, &self.world.hosts[host(place)]);
        let read =
            |info: &str| NodeView::parse(SocketAddr::new(ip_of(host(place)), PORT), info).expect("its own words");
        if let Some(server) = &machine.server {
            let Reply::Text(info) = server.info(now, [].into_iter()) else { unreachable!("INFO is text") };
            let info = String::from_utf8_lossy(&info);
            let view = NodeView { standing: Standing::parse(&info).ok(), ..read(&info) };
            return (State::Answering(Box::new(view)), server.role == Role::Primary || server.last_up.is_some());
        }
        let (sentinel, name) = (&machine.watcher.as_ref().expect("it runs").sentinel, NAME.as_bytes());
        let members = [sentinel.describe_replicas(now, name), sentinel.describe_peers(now, name)];
        let members: Vec<_> = members.into_iter().flatten().flatten().map(owned).collect();
        let options = owned(sentinel.describe_primary(now, name).expect("it is monitored"));
        let view = SentinelView::parse(sentinel.primary_address(name).expect("it is monitored"), options, &members);
        (State::Answering(Box::new(NodeView { sentinel: view.ok(), ..read("") })), sentinel.has_confirmed_primaries())
    }

    fn perform(&mut self, Action { at, step }: &Action) {
        let (at, name, now) = (host(*at), NAME.as_bytes(), self.world.now);
        match (step, self.world.hosts[at].watcher.as_mut().map(|watcher| &mut watcher.sentinel)) {
            (Step::Promote(_), _) => self.replicaof(at, "NO"),
            (Step::Follow { address, .. }, _) => self.replicaof(at, &address.ip().to_string()),
            (Step::HandOver { to, .. }, _) => self.hand_over(at, host_at(to.host.parse().expect("an address"))),
            (Step::Tune(options), Some(sentinel)) => {
                let words: Vec<_> =
                    options.iter().flat_map(|(name, value)| [name.to_string(), value.to_string()]).collect();
                let words: Vec<_> = words.iter().map(String::as_bytes).collect();
                sentinel.set(name, &words, |_| false).expect("they are its options");
            }
            (Step::Introduce(server), Some(sentinel)) => {
                sentinel
                    .learn(now, name, server.host.as_bytes(), server.port.to_string().as_bytes())
                    .expect("an address");
            }
            (Step::Dismiss(member), Some(sentinel)) => {
                // It refuses during a failover, and is asked again.
                _ = sentinel.forget(name, member.host.as_bytes(), member.port.to_string().as_bytes());
            }
            (other, _) => panic!("nothing here calls for the step \"{other}\""),
        }
    }

    fn fill(&mut self) {
        let servers = self.world.hosts.iter_mut().filter_map(|host| host.server.as_mut());
        servers.filter(|server| server.role == Role::Primary).for_each(|primary| primary.data.has_old_key = true);
        self.run_for(40);
    }

    fn data(&self, place: Place) -> Slots {
        if self.world.has_old_key(host(place)) { Slots::all() } else { Slots::default() }
    }

    fn served(&self) -> Slots {
        self.world.converged().map(|primary| self.data(Group::Shard(0).at(primary as u32))).unwrap_or_default()
    }

    fn may_be_disturbed(&self) -> bool {
        true
    }

    fn describe(&self) -> String {
        let events =
            self.world.ledger.events.iter().map(|(at, host, it)| format!("\n{at:7} {host} {} {}", it.name, it.text));
        events.chain((0..SERVERS).map(|host| format!("\n{host}: {:?}", self.server(host)))).collect()
    }
}
