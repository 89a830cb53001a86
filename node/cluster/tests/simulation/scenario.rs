//! The words that stories are told in.

use keyfleet_cluster::{Cluster, Command, Millis, Node, SLOT_COUNT, Settings, SlotSet};

use crate::host::Process;
use crate::world::World;

pub const TIMEOUT_MS: Millis = 5000;

pub fn like_redis() -> Settings {
    Settings { node_timeout_ms: TIMEOUT_MS, ..Settings::default() }
}

pub fn like_the_operator() -> Settings {
    Settings { safe_restart: true, fast_failover: true, resolve_hostnames: true, ..like_redis() }
}

pub fn number_in(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().expect("a number"))
}

pub fn for_each_seed(default_count: u64, run: impl Fn(u64) -> Result<(), String>) {
    let seeds = match number_in("KEYFLEET_SIM_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number_in("KEYFLEET_SIM_SEEDS").unwrap_or(default_count),
    };
    let failed = |seed| run(seed).err().map(|problem| format!("KEYFLEET_SIM_SEED={seed}: {problem}"));
    let failures: Vec<_> = seeds.filter_map(failed).take(5).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

impl World {
    /// Hosts `0..shards` lead, and host `n` belongs to shard `n % shards`. Every shard has data.
    pub fn formed(shards: usize, replicas: usize, settings: &Settings, seed: u64) -> Self {
        let mut world = Self::new(shards * (1 + replicas), settings, seed);
        world.form(shards);
        world.writing = true;
        world.run_for(1200);
        world.writing = false;
        world
    }

    /// Does what the operator does, and returns how long it took until everyone agreed.
    pub fn form(&mut self, shards: usize) -> Millis {
        let (began, count) = (self.now, self.hosts.len());
        for shard in 0..shards {
            let edge = |shard| (shard * usize::from(SLOT_COUNT) / shards) as u16;
            self.command(shard, Command::AddSlots(SlotSet::range(edge(shard)..=edge(shard + 1) - 1)));
        }
        // In batches, or a thousand nodes would have a million packets in flight at once.
        let pace = |world: &mut Self, host: usize| world.run_for(if host % 100 == 99 { 20 } else { 0 });
        for host in 1..count {
            self.meet(0, host);
            pace(self, host);
        }
        self.within(60_000, "everyone is met", |world| {
            (0..count).all(|host| world.cluster(host).topology().node_count() == count)
        });
        for host in shards..count {
            self.command(host, Command::Replicate(self.hosts[host % shards].id));
            pace(self, host);
        }
        self.converge_within(600_000);
        self.now - began
    }

    pub fn meet(&mut self, host: usize, other: usize) {
        self.command(host, Command::Meet { ip: self.hosts[other].ip, port: 6379, bus_port: 16379 });
    }

    #[track_caller]
    pub fn command(&mut self, host: usize, command: Command) {
        self.drive(host, |cluster, now| cluster.handle_command(now, command)).expect("an accepted command");
    }

    pub fn process(&self, host: usize) -> &Process {
        self.hosts[host].process.as_ref().expect("a running host")
    }

    pub fn cluster(&self, host: usize) -> &Cluster {
        &self.process(host).cluster
    }

    pub fn node(&self, host: usize) -> &Node {
        &self.cluster(host).topology().myself
    }

    pub fn seen_by(&self, observer: usize, host: usize) -> Option<&Node> {
        self.cluster(observer).topology().get(self.hosts[host].id)
    }

    pub fn leads(&self, host: usize) -> bool {
        self.node(host).slots.first().is_some_and(|slot| self.process(host).takes_writes(slot))
    }

    pub fn follows(&self, host: usize, primary: usize) -> bool {
        self.node(host).primary() == Some(self.hosts[primary].id)
    }

    pub fn writes(&self, host: usize) -> u64 {
        self.process(host).writes
    }

    pub fn pause(&mut self, host: usize, duration_ms: Millis) {
        self.hosts[host].paused_until = self.hosts[host].paused_until.max(self.now + duration_ms);
    }

    pub fn restart_with(&mut self, host: usize, snapshot: u64) {
        self.kill(host);
        self.hosts[host].snapshot = snapshot;
        self.start(host);
    }

    #[track_caller]
    pub fn within(&mut self, limit_ms: Millis, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + limit_ms;
        while !holds(self) {
            assert!(self.now < deadline, "not within {limit_ms} ms: {what}");
            self.run_for(10);
        }
    }

    #[track_caller]
    pub fn throughout(&mut self, duration_ms: Millis, what: &str, holds: impl Fn(&Self) -> bool) {
        for elapsed in (0..duration_ms).step_by(10) {
            assert!(holds(self), "no longer after {elapsed} ms: {what}");
            self.run_for(10);
        }
    }

    pub fn try_converge(&mut self, limit_ms: Millis) -> Result<(), String> {
        let deadline = self.now + limit_ms;
        while self.converged().is_err() && self.now < deadline {
            self.run_for(20.max(self.hosts.len() as Millis));
        }
        self.ledger.violation.clone().map_or_else(|| self.converged(), Err)
    }

    #[track_caller]
    pub fn converge_within(&mut self, limit_ms: Millis) {
        if let Err(problem) = self.try_converge(limit_ms) {
            panic!("no agreement within {limit_ms} ms: {problem}");
        }
    }
}
