//! A cluster of processes on loopback.

use std::ops::{Index, IndexMut};
use std::path::Path;
use std::process::Command;

use keyfleet_testkit::{Server, program, wait_until};

pub const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");
pub const SAFE: &[&str] = &["--safe-restart", "yes", "--fast-failover", "yes", "--shutdown-handover", "yes"];

/// Keys of the first, second and third shard of three.
pub const KEYS: [&str; 3] = ["b", "c", "a"];

pub fn member(program: impl AsRef<Path>, options: &[&str]) -> Server {
    Server::start(
        program.as_ref(),
        &[&["--cluster-enabled", "yes", "--cluster-node-timeout", "5000"], options].concat(),
    )
}

pub fn id(server: &Server) -> String {
    server.run("CLUSTER MYID").text()
}

pub fn is_primary(server: &Server) -> bool {
    server.info("role") == "master"
}

/// What a node believes of everyone: id, role, primary and slots.
pub fn view(server: &Server) -> Vec<String> {
    let describe = |line: &str| {
        let fields: Vec<_> = line.split(' ').collect();
        format!("{} {} {} {}", fields[0], fields[2].replace("myself,", ""), fields[3], fields[8..].join(" "))
    };
    let mut lines: Vec<_> = server.run("CLUSTER NODES").text().lines().map(describe).collect();
    lines.sort();
    lines
}

/// Runs `redis-cli --cluster`, and returns false if there is no redis-cli.
#[track_caller]
pub fn cluster_cli(line: &str) -> bool {
    let Some(cli) = program("redis-cli") else { return false };
    let output = Command::new(cli).arg("--cluster").args(line.split(' ')).arg("--cluster-yes").output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "redis-cli --cluster {line}:\n{text}");
    true
}

pub struct Fleet(pub Vec<Server>);

impl Fleet {
    /// The first `shards` nodes lead, and node `n` belongs to shard `n % shards`.
    pub fn start(shards: usize, replicas: usize, options: &[&str]) -> Self {
        Self::form((0..shards * (1 + replicas)).map(|_| member(NODE, options)).collect(), shards)
    }

    pub fn form(servers: Vec<Server>, shards: usize) -> Self {
        let fleet = Self(servers);
        for (index, server) in fleet.0.iter().enumerate() {
            assert_eq!(server.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)), "OK");
            if index < shards {
                let (first, next) = (index * 16384 / shards, (index + 1) * 16384 / shards);
                assert_eq!(server.run(&format!("CLUSTER ADDSLOTSRANGE {first} {}", next - 1)), "OK");
            }
        }
        (1..fleet.0.len()).for_each(|index| fleet.meet(index));
        fleet.agree();
        for index in shards..fleet.0.len() {
            fleet.attach(index, index % shards);
        }
        fleet.agree();
        fleet
    }

    /// Adds a primary without slots, and returns its number.
    pub fn add(&mut self, server: Server) -> usize {
        self.0.push(server);
        self.meet(self.0.len() - 1);
        self.agree();
        self.0.len() - 1
    }

    fn meet(&self, index: usize) {
        assert_eq!(self[index].run(&format!("CLUSTER MEET 127.0.0.1 {}", self[0].port)), "OK");
    }

    pub fn attach(&self, replica: usize, primary: usize) {
        assert_eq!(self[replica].run(&format!("CLUSTER REPLICATE {}", id(&self[primary]))), "OK");
        self[replica].wait_for_sync(&self[primary]);
    }

    /// Waits until every node, all of which must be running, serves and has the same view.
    #[track_caller]
    pub fn agree(&self) {
        wait_until("the cluster agrees", || {
            let first = view(&self[0]);
            let is_settled = !first.iter().any(|line| line.contains(",fail") || line.contains("handshake"));
            let agrees = |server: &Server| {
                view(server) == first && server.client().field("CLUSTER INFO", "cluster_state") == "ok"
            };
            is_settled && first.len() == self.0.len() && self.0.iter().all(agrees)
        });
    }

    /// Waits until `new` leads with `old` as its replica, and everyone knows.
    #[track_caller]
    pub fn await_swap(&self, old: usize, new: usize) {
        wait_until("the roles have swapped", || is_primary(&self[new]) && !is_primary(&self[old]));
        self[old].wait_for_sync(&self[new]);
        self.agree();
    }

    /// Gives a primary `count` keys, all in the slot of `tag`.
    pub fn fill(&self, primary: usize, tag: &str, count: usize) {
        let replies = self[primary].client().run_all((0..count).map(|index| format!("SET {{{tag}}}{index} {index}")));
        assert!(replies.iter().all(|reply| *reply == "OK"), "{:?}", replies[0]);
    }

    pub fn key_count(&self, index: usize) -> usize {
        let mut count = None;
        wait_until("it has loaded its data", || {
            count = self[index].run("DBSIZE").text().parse().ok();
            count.is_some()
        });
        count.unwrap()
    }

    pub fn ports(&self) -> Vec<u16> {
        self.0.iter().map(|server| server.port).collect()
    }
}

impl Index<usize> for Fleet {
    type Output = Server;

    fn index(&self, index: usize) -> &Server {
        &self.0[index]
    }
}

impl IndexMut<usize> for Fleet {
    fn index_mut(&mut self, index: usize) -> &mut Server {
        &mut self.0[index]
    }
}
