//! Starts the operator in a scratch folder, and does to its nodes what the world would.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use keyfleet_crds::RedisClusterStatus;
use redis::cluster::{ClusterClientBuilder, ClusterConnection};
use redis::{Commands, FromRedisValue};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Only there to end a test that hangs, so it is generous.
const PATIENCE: Duration = Duration::from_secs(90);
const KEYS: u32 = 500;

pub const STORED: &str = "{storage: {size: 1Gi}}";

pub struct Local {
    pub dir: TempDir,
    pub port: u16,
    operator: Option<Child>,
    generation: i64,
}

impl Local {
    pub fn new(spec: &str) -> Self {
        let local = Self { dir: TempDir::new().unwrap(), port: free_ports(), operator: None, generation: 1 };
        local.write_spec(spec);
        local
    }

    /// A cluster that is ready, with test keys on every copy.
    pub fn filled(spec: &str) -> Self {
        let mut local = Self::new(spec);
        local.start();
        local.fill();
        local
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keyfleet-operator"));
        command.current_dir(&self.dir).args(["local", "cluster.yaml", "--port", &self.port.to_string()]);
        command
    }

    pub fn start(&mut self) {
        let _ = fs::remove_file(self.path("status.json"));
        let log = File::create(self.dir.path().join("output")).unwrap();
        self.operator = Some(self.command().stderr(log.try_clone().unwrap()).stdout(log).spawn().unwrap());
        self.generation = 1;
        self.await_ready();
    }

    /// Signals the operator, and says whether it then exited with success.
    pub fn stop(&mut self, signal: Signal) -> bool {
        let mut operator = self.operator.take().unwrap();
        kill_process(Pid::from_child(&operator), signal).unwrap();
        operator.wait().unwrap().success()
    }

    pub fn write_spec(&self, spec: &str) {
        let text = format!("apiVersion: keyfleet.io/v1\nkind: RedisCluster\nmetadata: {{name: c}}\nspec: {spec}\n");
        fs::write(self.dir.path().join("draft"), text).unwrap();
        fs::rename(self.dir.path().join("draft"), self.dir.path().join("cluster.yaml")).unwrap();
    }

    pub fn edit(&mut self, spec: &str) {
        self.write_spec(spec);
        self.generation += 1;
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(".keyfleet/c").join(name)
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.dir.path().join("output")).unwrap_or_default()
    }

    pub fn status(&self) -> RedisClusterStatus {
        fs::read(self.path("status.json")).map(|bytes| serde_json::from_slice(&bytes).unwrap()).unwrap_or_default()
    }

    pub fn await_that(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !holds() {
            let gave_up = self.output().lines().any(|line| line.starts_with("keyfleet-operator:"));
            assert!(Instant::now() < deadline && !gave_up, "never happened: {what}");
            thread::sleep(Duration::from_millis(50));
        }
    }

    /// Waits for Ready in a status that names the processes which run now.
    pub fn await_ready(&self) {
        self.await_that("Ready", || {
            let status = self.status();
            let has_role = |node: &String, role| {
                self.ask::<String>(node, "INFO replication").is_ok_and(|info| info.contains(role))
            };
            status.is("Ready")
                && status.observed_generation == self.generation
                && status.shards.iter().all(|shard| {
                    let following = format!("connected_slaves:{}", shard.replicas.len());
                    let leads = |node| {
                        has_role(node, "role:master")
                            && self.ask::<String>(node, "INFO").is_ok_and(|it| it.contains(&following))
                    };
                    shard.primary.iter().all(leads)
                        && shard.replicas.iter().all(|node| has_role(node, "master_link_status:up"))
                })
        });
    }

    pub fn await_reason(&self, reason: &str) -> String {
        let ready = || self.status().condition("Ready").cloned().filter(|it| it.reason == reason);
        self.await_that(reason, || ready().is_some());
        ready().unwrap().message
    }

    pub fn primary(&self, shard: usize) -> String {
        self.status().shards[shard].primary.clone().unwrap()
    }

    pub fn nodes(&self) -> Vec<String> {
        let shards = self.status().shards.into_iter();
        let mut nodes: Vec<_> = shards.flat_map(|shard| shard.primary.into_iter().chain(shard.replicas)).collect();
        nodes.sort();
        nodes
    }

    pub fn pid(&self, node: &str) -> Option<Pid> {
        Pid::from_raw(fs::read_to_string(self.path(&format!("{node}.pid"))).ok()?.trim().parse().ok()?)
    }

    pub fn pids(&self) -> Vec<Pid> {
        self.nodes().iter().map(|node| self.pid(node).unwrap()).collect()
    }

    pub fn ids(&self) -> Vec<String> {
        self.nodes().iter().map(|node| self.ask(node, "CLUSTER MYID").unwrap()).collect()
    }

    /// Kills nodes at one moment, wiping their folders if asked, and waits until all is well again.
    pub fn crash(&self, nodes: &[&str], wipe: bool) {
        let pids: Vec<_> = nodes.iter().map(|node| self.pid(node).unwrap()).collect();
        pids.iter().for_each(|pid| kill_process(*pid, Signal::STOP).unwrap());
        for node in nodes.iter().filter(|_| wipe) {
            fs::remove_dir_all(self.path(node)).unwrap();
        }
        pids.iter().for_each(|pid| kill_process(*pid, Signal::KILL).unwrap());
        self.await_that("a restart", || {
            nodes.iter().all(|node| self.pid(node).is_some_and(|pid| !pids.contains(&pid)))
        });
        self.await_ready();
    }

    pub fn password(&self) -> String {
        fs::read_to_string(self.path("password")).unwrap()
    }

    pub fn ask<T: FromRedisValue>(&self, node: &str, command: &str) -> redis::RedisResult<T> {
        self.ask_with(&self.password(), node, command)
    }

    pub fn ask_with<T: FromRedisValue>(&self, password: &str, node: &str, command: &str) -> redis::RedisResult<T> {
        let place: Vec<u16> = node.split('-').skip(1).map(|number| number.parse().unwrap()).collect();
        let mut connection =
            redis::Client::open(("127.0.0.1", self.port + place[0] * 10 + place[1]))?.get_connection()?;
        connection.set_read_timeout(Some(Duration::from_secs(10)))?;
        if !password.is_empty() {
            redis::cmd("AUTH").arg(password).exec(&mut connection)?;
        }
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut connection)
    }

    fn client(&self) -> redis::RedisResult<ClusterConnection> {
        let seeds = [0, 1, 10].map(|offset| ("127.0.0.1", self.port + offset));
        let builder = ClusterClientBuilder::new(seeds).max_retry_wait(200).min_retry_wait(20);
        let password = self.password();
        if password.is_empty() { builder } else { builder.password(password) }.build()?.get_connection()
    }

    pub fn fill(&self) {
        let mut client = self.client().unwrap();
        (0..KEYS).for_each(|key| client.set(format!("key:{key}"), key).unwrap());
        let size = |node: &String| self.ask::<u32>(node, "DBSIZE").unwrap();
        self.await_that("replicas catching up", || {
            let shards = self.status().shards;
            shards.iter().all(|it| it.replicas.iter().all(|node| Some(size(node)) == it.primary.as_ref().map(size)))
        });
    }

    pub fn keys_missing(&self) -> usize {
        let mut client = self.client().unwrap();
        (0..KEYS).filter(|key| client.get::<_, Option<u32>>(format!("key:{key}")).unwrap() != Some(*key)).count()
    }

    /// Edits the spec under a client that keeps writing, then checks every acknowledged write.
    pub fn edit_under_load(&mut self, spec: &str) {
        self.edit(spec);
        let done = AtomicBool::new(false);
        let write = || {
            let (mut client, mut acknowledged) = (self.client().unwrap(), Vec::new());
            let deadline = Instant::now() + PATIENCE;
            for key in (0_u32..).take_while(|_| !done.load(Ordering::Relaxed) && Instant::now() < deadline) {
                acknowledged.extend(client.set(format!("load:{}:{key}", self.generation), key).map(|()| key));
                thread::sleep(Duration::from_millis(2));
            }
            acknowledged
        };
        let acknowledged = thread::scope(|scope| {
            let writer = scope.spawn(write);
            self.await_ready();
            done.store(true, Ordering::Relaxed);
            writer.join().unwrap()
        });
        let mut client = self.client().unwrap();
        assert!(!acknowledged.is_empty());
        for key in acknowledged {
            assert_eq!(client.get(format!("load:{}:{key}", self.generation)), Ok(Some(key)), "a write was lost");
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- operator\n{}", self.output());
            let files = fs::read_dir(self.path("")).into_iter().flatten().flatten().map(|entry| entry.path());
            for log in files.filter(|path| path.extension().is_some_and(|it| it == "log")) {
                eprintln!("--- {}\n{}", log.display(), fs::read_to_string(&log).unwrap_or_default());
            }
        }
        if self.operator.is_some() {
            self.stop(Signal::TERM);
        }
    }
}

/// The first of 40 free ports whose bus ports are free too, all below the range that Linux hands out.
pub fn free_ports() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let block = (std::process::id() * 37 + NEXT.fetch_add(1, Ordering::Relaxed)) % 250;
        let first = 10_000 + block as u16 * 40;
        let mut ports = (first..first + 40).flat_map(|port| [port, port + 10_000]);
        if ports.all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}
