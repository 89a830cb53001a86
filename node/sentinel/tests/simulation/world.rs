//! Hosts, and the connections between them. Like TCP, a partition delays bytes and loses none.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use keyfleet_position::Term;
use keyfleet_sentinel::{Action, Hangup, Host as Directives, Line, LinkId, Millis, Reply, Revision};

use crate::checks::Ledger;
use crate::server::{Data, Role, Server};
use crate::watcher::{Watcher, lines};

pub const PORT: u16 = 6379;
pub const DOWN_AFTER_MS: Millis = 1000;
const STEP_MS: Millis = 10;

pub fn ip_of(host: usize) -> IpAddr {
    [10, 0, 0, host as u8].into()
}

pub fn host_at(ip: IpAddr) -> usize {
    if let IpAddr::V4(ip) = ip { ip.octets()[3].into() } else { unreachable!() }
}

#[derive(Default)]
pub struct Host {
    pub server: Option<Server>,
    pub watcher: Option<Watcher>,
    /// What is on its disk.
    pub file: Vec<Line>,
    pub stored: (Option<Role>, Data),
    /// Only hosts on the same side reach each other.
    pub side: u8,
    pub paused_until: Millis,
}

struct Connection {
    id: LinkId,
    from: usize,
    to: usize,
    is_open: bool,
    is_subscribed: bool,
    /// The far end has gone, which the near end learns after the last reply.
    is_reset: bool,
    requests: VecDeque<(Millis, Vec<Vec<u8>>)>,
    replies: VecDeque<(Millis, Reply, Revision)>,
}

pub struct World {
    pub now: Millis,
    pub rng: fastrand::Rng,
    /// The servers, then the sentinels.
    pub hosts: Vec<Host>,
    pub server_count: usize,
    pub directives: Directives,
    pub max_delay_ms: Millis,
    pub save_delay_ms: Millis,
    pub votes_for_everyone: bool,
    /// A server that its replicas reach, and no sentinel does.
    pub hidden: Option<usize>,
    pub ledger: Ledger,
    connections: Vec<Connection>,
}

impl World {
    /// Host 0 leads, and everyone has found everyone.
    pub fn formed(
        server_count: usize,
        sentinel_count: usize,
        quorum: usize,
        directives: Directives,
        seed: u64,
    ) -> Self {
        let config = format!(
            "monitor mymaster {} {PORT} {quorum}\ndown-after-milliseconds mymaster {DOWN_AFTER_MS}\n\
             failover-timeout mymaster 5000",
            ip_of(0)
        );
        let host = |_| Host { file: lines(&config), ..Host::default() };
        let mut world = Self {
            now: 0,
            rng: fastrand::Rng::with_seed(seed),
            hosts: (0..server_count + sentinel_count).map(host).collect(),
            server_count,
            directives: Directives { port: PORT, ..directives },
            max_delay_ms: 1,
            save_delay_ms: 5,
            votes_for_everyone: false,
            hidden: None,
            ledger: Ledger::default(),
            connections: Vec::new(),
        };
        for index in 0..server_count {
            let role = if index == 0 { Role::Primary } else { Role::ReplicaOf(0) };
            let data = Data { has_old_key: index == 0, ..Data::default() };
            world.hosts[index].server = Some(Server::new(0, role, data, world.rng.u64(..)));
        }
        world.sentinels().for_each(|index| world.start(index));
        world.run_for(4500);
        world
    }

    pub fn sentinels(&self) -> std::ops::Range<usize> {
        self.server_count..self.hosts.len()
    }

    pub fn is_running(&self, host: usize) -> bool {
        self.hosts[host].server.is_some() || self.hosts[host].watcher.is_some()
    }

    pub fn start(&mut self, index: usize) {
        let (host, seed) = (&mut self.hosts[index], self.rng.u64(..));
        host.paused_until = 0;
        if index >= self.server_count {
            host.watcher = Some(Watcher::start(self.now, self.directives.clone(), &mut host.file, seed));
        } else {
            let role = match host.stored.0 {
                Some(role @ Role::ReplicaOf(_)) => role,
                _ if self.directives.safe_restart => Role::Awaiting,
                _ => Role::Primary,
            };
            host.server = Some(Server::new(self.now, role, host.stored.1.clone(), seed));
        }
    }

    pub fn kill(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Some(server) = host.server.take() {
            host.stored = (Some(server.role), server.data);
        }
        (host.watcher, host.paused_until) = (None, 0);
        self.connections.retain(|connection| connection.from != index);
        for connection in self.connections.iter_mut().filter(|connection| connection.to == index && connection.is_open)
        {
            connection.is_reset = true;
            connection.replies.clear();
        }
    }

    /// Kills a server, and loses its data and its config.
    pub fn wipe(&mut self, index: usize) {
        self.kill(index);
        self.hosts[index].stored = Default::default();
    }

    pub fn run_for(&mut self, ms: Millis) {
        let until = self.now + ms;
        while self.now < until {
            self.now += STEP_MS;
            (0..self.server_count).for_each(|index| self.replicate(index));
            (0..self.connections.len()).for_each(|index| self.carry(index));
            self.sentinels().for_each(|index| self.obey(index));
        }
    }

    fn is_awake(&self, host: usize) -> bool {
        self.now >= self.hosts[host].paused_until
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.hosts[from].side == self.hosts[to].side
    }

    fn arrival(&mut self) -> Millis {
        self.now + self.rng.u64(..self.max_delay_ms)
    }

    /// A primary takes a write, or a replica copies its primary.
    fn replicate(&mut self, index: usize) {
        let source = match self.hosts[index].server.as_ref().filter(|_| self.is_awake(index)).map(|server| server.role)
        {
            Some(Role::Primary) => return self.hosts[index].server.as_mut().unwrap().data.write(),
            Some(Role::ReplicaOf(source)) => source,
            _ => return,
        };
        let is_reached = self.reaches(index, source) && self.is_awake(source) && source != index;
        let data = self.hosts[source].server.as_ref().filter(|source| is_reached && source.serves_replicas());
        let data = data.map(|source| source.data.clone()).filter(|_| self.leads_to_primary(source));
        let server = self.hosts[index].server.as_mut().unwrap();
        let data = data.filter(|_| !server.is_slow_to_sync);
        server.is_link_up = data.is_some();
        if let Some(data) = data {
            (server.data, server.last_up) = (data, Some(self.now));
        }
    }

    fn leads_to_primary(&self, mut host: usize) -> bool {
        (0..self.server_count).any(|_| match self.hosts[host].server.as_ref().map(|server| server.role) {
            Some(Role::ReplicaOf(next)) => {
                host = next;
                false
            }
            role => role == Some(Role::Primary),
        })
    }

    fn carry(&mut self, index: usize) {
        let Connection { id, from, to, is_open, is_reset, .. } = self.connections[index];
        let now = self.now;
        if !self.reaches(from, to) || self.hidden == Some(to) {
            return;
        }
        while is_open && !is_reset && self.is_awake(to) {
            let Some((_, request)) = self.connections[index].requests.pop_front_if(|sent| sent.0 <= now) else { break };
            let ((reply, revision), at) = (self.answer(index, &request), self.arrival());
            self.connections[index].replies.push_back((at, reply, revision));
        }
        if !self.is_awake(from) {
            return;
        }
        let saved =
            self.hosts[to].watcher.as_ref().map(|watcher| watcher.sentinel.saved_revision()).unwrap_or_default();
        let is_listening = self.is_running(to);
        let (connection, sentinel) =
            (&mut self.connections[index], &mut self.hosts[from].watcher.as_mut().unwrap().sentinel);
        while let Some((_, reply, _)) = connection.replies.pop_front_if(|sent| sent.0 <= now && sent.2 <= saved) {
            sentinel.handle_reply(now, id, reply);
        }
        match (is_open, is_listening) {
            (true, _) if is_reset => sentinel.handle_hangup(now, id, Hangup::Lost),
            (true, _) => {}
            (false, false) => sentinel.handle_hangup(now, id, Hangup::Refused),
            (false, true) => {
                connection.is_open = true;
                sentinel.handle_connected(now, id, ip_of(from));
            }
        }
    }

    fn answer(&mut self, index: usize, request: &[Vec<u8>]) -> (Reply, Revision) {
        let words: Vec<&str> = request.iter().map(|word| str::from_utf8(word).unwrap()).collect();
        let (to, text) = (self.connections[index].to, |text: &str| Reply::Text(text.into()));
        if let Some(watcher) = &mut self.hosts[to].watcher {
            return watcher.answer(self.now, &words, self.votes_for_everyone);
        }
        let reply = match words[..] {
            ["PING"] => text("PONG"),
            ["INFO"] => {
                let calls = |&host: &usize| {
                    self.reaches(host, to)
                        && self.hosts[host].server.as_ref().is_some_and(|own| own.role == Role::ReplicaOf(to))
                };
                self.hosts[to].server.as_ref().unwrap().info(self.now, (0..self.server_count).filter(calls))
            }
            ["SUBSCRIBE", _] => {
                self.connections[index].is_subscribed = true;
                Reply::List(Vec::new())
            }
            ["PUBLISH", channel, message] => {
                let at = self.arrival();
                for listener in
                    self.connections.iter_mut().filter(|other| other.to == to && other.is_subscribed && !other.is_reset)
                {
                    let message = Reply::List(vec![text("message"), text(channel), text(message)]);
                    listener.replies.push_back((at, message, Revision::default()));
                }
                Reply::Integer(1)
            }
            ["SLAVEOF", host, _] => {
                self.hosts[to].server.as_mut().unwrap().replicaof(host, self.now, self.rng.u64(..));
                text("OK")
            }
            ["REPLCONF", "term", term] => {
                self.hosts[to]
                    .server
                    .as_mut()
                    .unwrap()
                    .hear_of_term(Term::new(term.parse().unwrap()).unwrap(), self.rng.u64(..));
                text("OK")
            }
            ["EXEC"] => {
                let others = self.connections.iter_mut().enumerate().filter(|(other, _)| *other != index);
                others.for_each(|(_, other)| other.is_reset |= other.to == to && other.is_open);
                text("OK")
            }
            _ => text("OK"),
        };
        (reply, Revision::default())
    }

    fn obey(&mut self, from: usize) {
        let (now, is_awake, host) = (self.now, self.is_awake(from), &mut self.hosts[from]);
        let Some(watcher) = host.watcher.as_mut().filter(|_| is_awake) else { return };
        watcher.run_timers(now, &mut host.file, self.save_delay_ms);
        while let Some(action) = watcher.sentinel.poll_action() {
            let is_meant = |connection: &Connection, id| connection.from == from && connection.id == id;
            match action {
                Action::Connect(id, address) => self.connections.push(Connection::new(id, from, address)),
                Action::Send(id, request) => {
                    let at = now + self.rng.u64(..self.max_delay_ms);
                    let connection = self.connections.iter_mut().find(|connection| is_meant(connection, id));
                    connection.expect("the link is open").requests.push_back((at, request));
                }
                Action::Close(id) => self.connections.retain(|connection| !is_meant(connection, id)),
                Action::Announce(event) => self.ledger.record(now, from, watcher.sentinel.id(), event),
                other => panic!("{other:?} was not expected"),
            }
        }
    }
}

impl Connection {
    fn new(id: LinkId, from: usize, to: SocketAddr) -> Self {
        let (to, requests, replies) = (host_at(to.ip()), VecDeque::new(), VecDeque::new());
        Self { id, from, to, is_open: false, is_subscribed: false, is_reset: false, requests, replies }
    }
}
