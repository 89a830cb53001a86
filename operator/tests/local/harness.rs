//! Starts the operator in a scratch folder, and does to its nodes what the world would.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use keyfleet_crds::{Kind, Status};
use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::client::Client;
use crate::writer::{self, ConfirmedWriter};

/// Only there to end a test that hangs, so it is generous.
const PATIENCE: Duration = Duration::from_secs(90);
pub const KEYS: u32 = 500;

pub const STORED: &str = "{storage: {size: 1Gi}}";

pub struct Local {
    pub dir: TempDir,
    pub port: u16,
    pub kind: Kind,
    /// More arguments for the operator.
    pub options: Vec<String>,
    operator: Option<Child>,
    generation: i64,
}

impl Local {
    pub fn new(spec: &str) -> Self {
        Self::of_kind(Kind::RedisCluster, spec)
    }

    pub fn of_kind(kind: Kind, spec: &str) -> Self {
        let local = Self {
            dir: TempDir::new().unwrap(),
            port: free_ports(),
            kind,
            options: Vec::new(),
            operator: None,
            generation: 1,
        };
        local.write_spec(spec);
        local
    }

    /// A cluster that is ready, with test keys on every copy.
    pub fn filled(spec: &str) -> Self {
        Self::filled_of_kind(Kind::RedisCluster, spec)
    }

    /// The same for a RedisSentinel.
    pub fn sentinel(spec: &str) -> Self {
        Self::filled_of_kind(Kind::RedisSentinel, spec)
    }

    pub fn filled_of_kind(kind: Kind, spec: &str) -> Self {
        let mut local = Self::of_kind(kind, spec);
        local.start();
        local.fill();
        local
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keyfleet-operator"));
        command.current_dir(&self.dir).args(["local", "cluster.yaml", "--port", &self.port.to_string()]);
        command.args(&self.options);
        command
    }

    pub fn start(&mut self) {
        self.spawn();
        self.await_ready();
    }

    pub fn spawn(&mut self) {
        let _ = fs::remove_file(self.path("status.json"));
        let log = File::create(self.dir.path().join("output")).unwrap();
        self.operator = Some(self.command().stderr(log.try_clone().unwrap()).stdout(log).spawn().unwrap());
        self.generation = 1;
    }

    /// Signals the operator, and says whether it then exited with success.
    pub fn stop(&mut self, signal: Signal) -> bool {
        let mut operator = self.operator.take().unwrap();
        kill_process(Pid::from_child(&operator), signal).unwrap();
        operator.wait().unwrap().success()
    }

    pub fn write_spec(&self, spec: &str) {
        let kind = self.kind;
        let text = format!("apiVersion: keyfleet.io/v1\nkind: {kind:?}\nmetadata: {{name: c}}\nspec: {spec}\n");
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

    pub fn status(&self) -> Status {
        fs::read(self.path("status.json")).map(|bytes| serde_json::from_slice(&bytes).unwrap()).unwrap_or_default()
    }

    pub fn await_that(&self, what: &str, holds: impl FnMut() -> bool) {
        self.poll(what, Duration::from_millis(50), holds);
    }

    /// For a state that lasts only a moment.
    pub fn await_briskly(&self, what: &str, holds: impl FnMut() -> bool) {
        self.poll(what, Duration::from_millis(1), holds);
    }

    fn poll(&self, what: &str, pause: Duration, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !holds() {
            let gave_up = self.output().lines().any(|line| line.starts_with("keyfleet-operator:"));
            assert!(Instant::now() < deadline && !gave_up, "never happened: {what}");
            thread::sleep(pause);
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
        let mut ready = None;
        self.await_that(reason, || {
            ready = self.status().condition("Ready").cloned().filter(|it| it.reason == reason);
            ready.is_some()
        });
        ready.unwrap().message
    }

    /// Waits until the `Ready` condition has `reason` and mentions `words`, and gives its message.
    pub fn await_message(&self, reason: &str, words: &str) -> String {
        let mut found = None;
        self.await_that(&format!("{reason}: {words}"), || {
            found = self
                .status()
                .condition("Ready")
                .cloned()
                .filter(|it| it.reason == reason && it.message.contains(words));
            found.is_some()
        });
        found.unwrap().message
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

    pub fn assert_all_have(&self, name: &str, value: &str) {
        for node in self.nodes() {
            assert_eq!(self.ask::<Vec<String>>(&node, &format!("CONFIG GET {name}")).unwrap(), [name, value]);
        }
    }

    pub fn signal(&self, node: &str, signal: Signal) {
        kill_process(self.pid(node).unwrap(), signal).unwrap();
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

    pub fn signal_operator(&self, signal: Signal) {
        kill_process(Pid::from_child(self.operator.as_ref().unwrap()), signal).unwrap();
    }

    pub fn assert_knows_only_members(&self) {
        let nodes = self.nodes();
        for node in &nodes {
            self.await_that("dead ids being forgotten", || {
                self.ask::<String>(node, "CLUSTER NODES").unwrap().lines().count() == nodes.len()
            });
        }
    }

    pub fn are_ports_free(&self) -> bool {
        are_free(self.port)
    }

    /// Kills nodes under a writing client, waits until all is well again, and checks the writes.
    pub fn crash(&self, nodes: &[&str], wipe: bool) {
        self.under_confirmed_load(|| {
            self.kill(nodes, |folder| {
                if wipe {
                    fs::remove_dir_all(folder).unwrap()
                }
            });
            self.await_ready();
        });
    }

    /// Kills nodes at one moment, harms their folders, and waits until they have been started again.
    pub fn kill(&self, nodes: &[&str], harm: impl Fn(PathBuf)) {
        let pids: Vec<_> = nodes.iter().map(|node| self.pid(node).unwrap()).collect();
        pids.iter().for_each(|pid| kill_process(*pid, Signal::STOP).unwrap());
        nodes.iter().for_each(|node| harm(self.path(node)));
        pids.iter().for_each(|pid| kill_process(*pid, Signal::KILL).unwrap());
        for (node, old) in nodes.iter().zip(pids) {
            self.await_briskly("a restart", || self.pid(node).is_some_and(|pid| pid != old));
        }
    }

    pub fn password(&self) -> String {
        fs::read_to_string(self.path("password")).unwrap()
    }

    pub fn ask<T: FromRedisValue>(&self, node: &str, command: &str) -> redis::RedisResult<T> {
        self.ask_with(&self.password(), node, command)
    }

    pub fn ask_with<T: FromRedisValue>(&self, password: &str, node: &str, command: &str) -> redis::RedisResult<T> {
        let mut connection = writer::connect(self.port_of(node), password, Duration::from_secs(10))?;
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(&mut connection)
    }

    pub fn connect(&self, node: &str) -> redis::RedisResult<redis::Connection> {
        writer::connect(self.port_of(node), &self.password(), Duration::from_secs(10))
    }

    pub fn port_of(&self, node: &str) -> u16 {
        let place: Vec<u16> = node.split('-').skip(1).map(|number| number.parse().unwrap_or(1)).collect();
        self.port + place[0] * 10 + place[1]
    }

    pub fn client(&self) -> Client {
        Client::new(self.kind, self.port, self.password())
    }

    pub fn fill(&self) {
        let mut client = self.client();
        (0..KEYS).for_each(|key| client.set(&format!("key:{key}"), key).unwrap());
        let size = |node: &String| self.ask::<u32>(node, "DBSIZE").unwrap();
        self.await_that("replicas catching up", || {
            let shards = self.status().shards;
            shards.iter().all(|it| it.replicas.iter().all(|node| Some(size(node)) == it.primary.as_ref().map(size)))
        });
    }

    pub fn keys_missing(&self) -> usize {
        let mut client = self.client();
        (0..KEYS).filter(|key| client.get(&format!("key:{key}")).unwrap() != Some(*key)).count()
    }

    pub fn edit_under_load(&mut self, spec: &str) {
        self.under_load(|local| {
            local.edit(spec);
            local.await_ready();
        });
    }

    /// For a planned change, which may lose no acknowledged write.
    pub fn under_load(&mut self, change: impl FnOnce(&mut Self)) {
        let mut client = self.client();
        let written = write_during(|key, value| client.set(key, value).is_ok(), || change(self));
        self.assert_has(&written);
    }

    /// For a fault, which may lose no write that a replica has confirmed.
    pub fn under_confirmed_load(&self, fault: impl FnOnce()) {
        let ports = self.nodes().iter().map(|node| self.port_of(node)).collect();
        let mut writer = ConfirmedWriter { ports, password: self.password(), connections: Default::default() };
        self.assert_has(&write_during(|key, value| writer.set(key, value), fault));
    }

    fn assert_has(&self, written: &[(String, u32)]) {
        let mut client = self.client();
        for (key, value) in written {
            assert_eq!(client.get(key), Ok(Some(*value)), "the write to {key} was lost");
        }
    }
}

/// Starts `work` after the first write that `set` says was acknowledged, and returns all such writes.
fn write_during(mut set: impl FnMut(&str, u32) -> bool + Send, work: impl FnOnce()) -> Vec<(String, u32)> {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let ((began, has_begun), (working, is_working)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            let mut written = Vec::new();
            while is_working.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
                let value = NEXT.fetch_add(1, Ordering::Relaxed);
                let key = format!("load:{value}");
                if set(&key, value) {
                    written.push((key, value));
                    began.send(()).unwrap();
                }
            }
            written
        });
        // A panic drops it too, and so ends the writer.
        let working = working;
        has_begun.recv_timeout(PATIENCE).expect("no write was acknowledged");
        work();
        drop(working);
        writer.join().unwrap()
    })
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
            self.signal_operator(Signal::CONT);
            self.stop(Signal::TERM);
        }
    }
}

/// Enough for five shards.
const PORTS: u16 = 50;

fn are_free(first: u16) -> bool {
    let mut ports = (first..first + PORTS).flat_map(|port| [port, port + 10_000]);
    ports.all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
}

/// The first of a block of free ports whose bus ports are free too, all below the range that Linux hands out.
pub fn free_ports() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() * 37 + NEXT.fetch_add(1, Ordering::Relaxed)) % 200) as u16 * PORTS;
    std::iter::repeat_with(next).find(|first| are_free(*first)).unwrap()
}
