//! A node alone, or a resource under `keyfleet-operator local`. Either has a password.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::{env, thread};

use redis::{Commands, ConnectionLike};
use serde_json::Value;
use tempfile::TempDir;

use crate::eventually;

const NAME: &str = "c";
/// `local` gives each shard ten ports, and the sentinels those of the second shard.
const PORTS_PER_SHARD: u16 = 10;

pub struct Deployment {
    /// `single`, `sentinel` or `cluster`.
    pub mode: &'static str,
    dir: TempDir,
    first_port: u16,
    command: Command,
    process: Child,
}

impl Deployment {
    pub fn single() -> Self {
        let dir = TempDir::new().unwrap();
        fs::create_dir(dir.path().join(NAME)).unwrap();
        fs::write(dir.path().join(NAME).join("password"), "a single node").unwrap();
        let arguments = ["--bind", "127.0.0.1", "--appendonly", "yes", "--requirepass-file", "c/password"];
        let node = Self::start("single", dir, "keyfleet-node", &arguments);
        assert!(eventually(|| node.connect(node.first_port).is_ok()), "the node did not start");
        node
    }

    pub fn operated(kind: &str, spec: &str) -> Self {
        let dir = TempDir::new().unwrap();
        write_manifest(dir.path(), kind, spec);
        let mode = if kind == "RedisCluster" { "cluster" } else { "sentinel" };
        let nodes = Self::start(mode, dir, "keyfleet-operator", &["local", "manifest.yaml", "--data-dir", "."]);
        nodes.await_ready();
        nodes
    }

    fn start(mode: &'static str, dir: TempDir, program: &str, arguments: &[&str]) -> Self {
        let (first_port, log) = (free_ports(), File::create(dir.path().join("log")).unwrap());
        // This test is in the folder `deps`, below the programs.
        let mut command = Command::new(env::current_exe().unwrap().ancestors().nth(2).unwrap().join(program));
        command.args(arguments).args(["--port", &first_port.to_string()]);
        command.current_dir(&dir).stdout(log.try_clone().unwrap()).stderr(log);
        Self { mode, dir, first_port, process: command.spawn().unwrap(), command }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(NAME).join(name)
    }

    /// The one address that a client is given, as it would be given one Service.
    pub fn port(&self) -> u16 {
        self.first_port + if self.mode == "sentinel" { PORTS_PER_SHARD } else { 0 }
    }

    pub fn password(&self) -> String {
        fs::read_to_string(self.path("password")).unwrap()
    }

    fn status(&self) -> Value {
        fs::read(self.path("status.json")).map(|bytes| serde_json::from_slice(&bytes).unwrap()).unwrap_or_default()
    }

    /// The primary of the last shard.
    fn primary(&self) -> Option<String> {
        Some(self.status()["shards"].as_array()?.last()?["primary"].as_str()?.to_owned())
    }

    pub fn await_ready(&self) {
        assert!(eventually(|| self.status()["conditions"][0]["reason"] == "Healthy"), "it never became ready");
    }

    pub fn restart(&mut self) {
        self.stop();
        self.process = self.command.spawn().unwrap();
    }

    fn stop(&mut self) {
        kill(&self.process.id().to_string(), "TERM");
        self.process.wait().unwrap();
    }

    pub fn signal(&self, node: &str, signal: &str) {
        kill(fs::read_to_string(self.path(&format!("{node}.pid"))).unwrap().trim(), signal);
    }

    /// Signals a primary, waits until another node leads, and returns the name of the old one.
    pub fn depose_primary(&self, signal: &str) -> String {
        let old = self.primary().unwrap();
        self.signal(&old, signal);
        assert!(eventually(|| self.primary().is_some_and(|new| new != old)), "nothing replaced {old}");
        old
    }

    pub fn reshard(&mut self, shards: u32) {
        write_manifest(self.dir.path(), "RedisCluster", &format!("{{shards: {shards}}}"));
        assert!(eventually(|| self.status()["scale"] == shards), "it never had {shards} shards");
        self.await_ready();
    }

    fn url(&self, port: u16) -> String {
        let password: String = self.password().bytes().map(|byte| format!("%{byte:02x}")).collect();
        format!("redis://:{password}@127.0.0.1:{port}")
    }

    fn connect(&self, port: u16) -> redis::RedisResult<redis::Connection> {
        redis::Client::open(self.url(port))?.get_connection()
    }

    /// Those of `keys` that do not have their own name as their value.
    pub fn missing(&self, keys: &[String]) -> Vec<String> {
        fn among(mut connection: impl ConnectionLike, keys: &[String]) -> Vec<String> {
            let is_missing = |key: &&String| connection.get::<_, Option<String>>(key).unwrap().as_ref() != Some(key);
            keys.iter().filter(is_missing).cloned().collect()
        }
        if self.mode == "cluster" {
            let client = redis::cluster::ClusterClient::new([self.url(self.first_port)]).unwrap();
            return among(client.get_connection().unwrap(), keys);
        }
        let index = self.primary().map_or(0, |name| name.rsplit('-').next().unwrap().parse().unwrap());
        among(self.connect(self.first_port + index).unwrap(), keys)
    }
}

impl Drop for Deployment {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- {}\n{}", self.mode, fs::read_to_string(self.dir.path().join("log")).unwrap());
        }
        // A frozen node would hold up the stop.
        for file in fs::read_dir(self.path("")).into_iter().flatten().flatten() {
            if let Some(node) = file.file_name().to_string_lossy().strip_suffix(".pid") {
                self.signal(node, "CONT");
            }
        }
        self.stop();
    }
}

/// A process that has already gone is no error.
fn kill(id: &str, signal: &str) {
    Command::new("kill").args(["-s", signal, id]).output().unwrap();
}

fn write_manifest(dir: &Path, kind: &str, spec: &str) {
    let manifest = format!("{{apiVersion: keyfleet.io/v1, kind: {kind}, metadata: {{name: {NAME}}}, spec: {spec}}}");
    fs::write(dir.join("draft"), manifest).unwrap();
    fs::rename(dir.join("draft"), dir.join("manifest.yaml")).unwrap();
}

/// The first of enough ports for four shards, with their bus ports.
fn free_ports() -> u16 {
    let block = 4 * PORTS_PER_SHARD;
    let is_free = |port: u16| [port, port + 10_000].iter().all(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    (8000..9000).step_by(block.into()).find(|first| (*first..first + block).all(is_free)).unwrap()
}
