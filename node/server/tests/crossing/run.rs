//! Plays one seed. One thread does everything, and the clients go on working whenever it waits.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use keyfleet_testkit::{Client, PATIENCE};

use crate::fleet::Fleet;
use crate::model::Model;
use crate::plan::{Plan, Scene};
use crate::traffic::Traffic;
use crate::wire::now_ms;
use crate::workload::{Workload, Write};
use crate::{listings, scene};

/// Between two looks at something that is awaited.
const POLL_PAUSE: Duration = Duration::from_millis(40);
const REPLY_PAUSE: Duration = Duration::from_millis(1);
const STEP_PAUSE: Duration = Duration::from_millis(30);
const OVERWRITES_PER_STEP: usize = 16;
const OTHER_WRITES_PER_STEP: usize = 20;
const WRITES_PER_POLL: usize = 2;
const WRITES_PER_BURST: usize = 40;

/// The story of the seed, or what went wrong with the story and the logs.
pub fn play(seed: u64) -> Result<String, String> {
    let plan = Plan::of(seed);
    let mut run = Run::new(seed, &plan);
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        run.start();
        for scene in plan.scenes {
            scene::play(&mut run, scene);
        }
    }));
    if let Err(panic) = outcome {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        run.problems.push(message.unwrap_or("a panic").to_owned());
    }
    let story = run.story.join("\n");
    if run.problems.is_empty() {
        return Ok(story);
    }
    Err(format!("{}\n--- the story of seed {seed}\n{story}\n{}", run.problems.join("\nand: "), run.fleet.logs()))
}

/// What the test is holding up.
#[derive(Default)]
pub struct Stalls {
    /// With the shard of each.
    pub deaf_replicas: Vec<(usize, Client)>,
    /// Replicas that are frozen or in a full sync.
    pub laggards: Vec<usize>,
    /// The directives that hinder snapshots and moves, with the values that end that.
    pub usual_settings: Vec<(&'static str, String)>,
}

pub struct Run {
    pub rng: Rng,
    pub fleet: Fleet,
    pub model: Model,
    pub workload: Workload,
    pub traffic: Traffic,
    story: Vec<String>,
    /// Those after which the seed can go on, and so show more.
    problems: Vec<String>,

    // The rest is of the current scene.
    pub scene: Scene,
    pub subject: usize,
    pub partner: usize,
    pub stalls: Stalls,
    /// The tags that are being moved.
    pub moving: Vec<usize>,
    /// The primaries that were killed or replaced.
    pub deposed: Vec<usize>,
    /// By shard, when the limit was set.
    pub used_bytes: Vec<usize>,
}

impl Run {
    fn new(seed: u64, plan: &Plan) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let fleet = Fleet::new(plan.setup);
        let mut model = Model::default();
        Self {
            workload: Workload::new(&plan.setup, &fleet.tag_names, &mut model, rng.fork()),
            traffic: Traffic::new(fleet.nodes.iter().map(|node| node.server.port).collect()),
            rng,
            fleet,
            model,
            story: Vec::new(),
            problems: Vec::new(),
            scene: plan.scenes[0].clone(),
            subject: 0,
            partner: 0,
            stalls: Stalls::default(),
            moving: Vec::new(),
            deposed: Vec::new(),
            used_bytes: Vec::new(),
        }
    }

    fn start(&mut self) {
        self.tell(format!("{:?}", self.fleet.setup));
        self.fleet.start();
        self.wait_until("all agree", |run| run.fleet.agree());
        self.tell(format!("the tags are {:?}, in the slots {:?}", self.fleet.tag_names, self.fleet.slots));
    }

    /// Adds a line to the story, with the time as the logs have it.
    pub fn tell(&mut self, line: String) {
        let ms = now_ms();
        let time = format!("{:02}:{:02}.{:03}", ms / 60_000 % 60, ms / 1000 % 60, ms % 1000);
        self.story.push(format!("{time} {line}"));
    }

    /// Fails the seed, and lets it go on.
    pub fn report(&mut self, problem: String) {
        self.tell(problem.clone());
        self.problems.push(problem);
    }

    pub fn submit(&mut self, write: Write) -> bool {
        self.traffic.submit(&mut self.model, write)
    }

    fn submit_random(&mut self, count: usize) {
        for _ in 0..count {
            if let Some(write) = self.workload.random(&self.model) {
                self.submit(write);
            }
        }
    }

    /// Queues writes for one node alone.
    pub fn submit_burst(&mut self, node: usize) {
        for _ in 0..WRITES_PER_BURST * self.fleet.setup.shards {
            let write = self.workload.random(&self.model);
            if let Some(write) = write.filter(|write| self.traffic.node_for(&self.model, write) == node) {
                self.submit(write);
            }
        }
    }

    /// Renews the leases that are due, sends all that is queued, and lists keys on a node.
    fn keep_clients_busy(&mut self) {
        for write in self.workload.renewals(&self.model) {
            self.submit(write);
        }
        self.traffic.exchange(&mut self.model);
        let node = self.rng.usize(..self.fleet.nodes.len());
        let outcome = listings::check(&mut self.fleet, &self.model, node, &self.moving, &mut self.rng);
        if let (Err(problem), true) = (outcome, self.problems.is_empty()) {
            self.report(problem);
        }
    }

    /// Each step overwrites some hundred kilobytes in the shards that the scene is about.
    pub fn write_steps(&mut self, steps: usize) {
        for _ in 0..steps {
            self.fleet.watch();
            self.traffic.exchange(&mut self.model);
            for _ in 0..OVERWRITES_PER_STEP * self.fleet.setup.shards * self.workload.overwrites_per_step() {
                let Some(write) = self.workload.overwrite(&self.model) else { continue };
                let owner = self.fleet.layout.owners[self.model.keys[write.changes[0].key].tag];
                if owner == self.subject || owner == self.partner {
                    self.submit(write);
                }
            }
            self.submit_random(OTHER_WRITES_PER_STEP);
            self.keep_clients_busy();
            sleep(STEP_PAUSE);
        }
    }

    /// `attempt` says what is still missing.
    pub fn wait_until<T>(&mut self, what: &str, attempt: impl FnMut(&mut Self) -> Result<T, String>) -> T {
        self.poll(what, POLL_PAUSE, attempt)
    }

    /// Waits while a few writes go on. None is sent after the last attempt.
    pub fn write_until<T>(&mut self, what: &str, mut attempt: impl FnMut(&mut Self) -> Result<T, String>) -> T {
        self.wait_until(what, |run| {
            attempt(run).inspect_err(|_| {
                run.submit_random(WRITES_PER_POLL);
                run.keep_clients_busy();
            })
        })
    }

    /// Waits until the node has answered every write.
    pub fn drain(&mut self, node: usize) {
        self.poll("the writes are answered", REPLY_PAUSE, |run| {
            if run.traffic.is_idle(node) { Ok(()) } else { Err(format!("node {node} is silent")) }
        });
    }

    pub fn drain_all(&mut self) {
        for node in 0..self.fleet.nodes.len() {
            self.drain(node);
        }
    }

    fn poll<T>(&mut self, what: &str, pause: Duration, mut attempt: impl FnMut(&mut Self) -> Result<T, String>) -> T {
        let started = Instant::now();
        loop {
            self.fleet.watch();
            self.traffic.exchange(&mut self.model);
            match attempt(self) {
                Ok(value) => return value,
                Err(missing) => assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}: {missing}"),
            }
            sleep(pause);
        }
    }

    pub fn kill(&mut self, node: usize) {
        self.fleet.nodes[node].kill();
        self.tell(format!("node {node} is killed"));
    }

    pub fn restart(&mut self, node: usize) {
        self.fleet.nodes[node].start();
        self.tell(format!("node {node} is back"));
    }

    pub fn freeze(&mut self, node: usize) {
        self.fleet.nodes[node].freeze();
        self.stalls.laggards.push(node);
        self.tell(format!("node {node} is frozen"));
    }

    /// Lets everything in a shard go at full speed again.
    pub fn release(&mut self, shard: usize) {
        self.tell(format!("nothing holds up shard {shard} any longer"));
        self.release_quietly(shard);
    }

    fn release_quietly(&mut self, shard: usize) {
        self.stalls.deaf_replicas.retain(|(other, _)| *other != shard);
        for node in self.fleet.members_of(shard) {
            self.stalls.laggards.retain(|laggard| *laggard != node);
            self.fleet.nodes[node].thaw();
            for (name, value) in &self.stalls.usual_settings {
                self.fleet.nodes[node].configure(name, value);
            }
        }
    }

    pub fn release_all(&mut self) {
        self.tell("nothing is held up any longer".into());
        for shard in 0..self.fleet.setup.shards {
            self.release_quietly(shard);
        }
    }

    pub fn set_maxmemory(&mut self, shard: usize) {
        if self.model.ledger.is_limited() {
            let bytes = self.used_bytes[shard] + self.model.ledger.headroom_bytes(shard);
            self.tell(format!("shard {shard} uses {} bytes, and gets maxmemory {bytes}", self.used_bytes[shard]));
            for node in self.fleet.members_of(shard) {
                self.fleet.nodes[node].configure("maxmemory", &bytes.to_string());
            }
        }
    }
}
