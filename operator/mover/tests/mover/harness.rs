//! Groups of servers, and what they hold.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use keyfleet_mover::{Access, Mover, Report, Shard, Stage, Task, Work};
use keyfleet_planner::model::Slots;
use keyfleet_resp::Frame;
use keyfleet_testkit::{Client, Reply, Server, wait_until};

/// One of each type, some with times.
const SAMPLES: [&str; 12] = [
    "SET text \"a\\r\\n\\x00\\xff\" EX 9000",
    "SET \"\" empty-name",
    "RPUSH list a b c 1 2 3",
    "SADD set x y z",
    "SADD numbers 1 2 3",
    "ZADD scores 1.5 a -inf b",
    "HSET hash f v g w",
    "EXPIRE hash 8000",
    "XADD stream 1-1 f v",
    "XGROUP CREATE stream group 0",
    "PFADD visitors a b c",
    "SETRANGE large 3000000 end",
];
pub const LIBRARY: &str = "#!lua name=shop\nredis.register_function('answer', function() return 42 end)";

pub fn node() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("keyfleet-node")
}

/// The primaries of a cluster, or one server.
pub struct Group {
    pub servers: Vec<Server>,
    pub is_cluster: bool,
}

impl Group {
    pub fn single(program: &Path, arguments: &[&str]) -> Self {
        Self { servers: vec![Server::start(program, arguments)], is_cluster: false }
    }

    pub fn cluster(program: &Path, shards: u32) -> Self {
        let servers: Vec<_> = (0..shards).map(|_| Server::start(program, &["--cluster-enabled", "yes"])).collect();
        for (shard, server) in (0..).zip(&servers) {
            let (first, last) = Slots::share(shard, shards).bounds().next().unwrap();
            server.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", shard + 1));
            server.run(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
            servers[..shard as usize]
                .iter()
                .for_each(|it| _ = server.run(&format!("CLUSTER MEET 127.0.0.1 {}", it.port)));
        }
        let is_ok = |server: &Server| server.client().field("CLUSTER INFO", "cluster_state") == "ok";
        wait_until("the cluster has formed", || servers.iter().all(is_ok));
        Self { servers, is_cluster: true }
    }

    /// Runs each line on the server that has its key.
    pub fn run_all(&self, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut clients: Vec<_> = self.servers.iter().map(Server::client).collect();
        for line in lines {
            let mut replies = clients.iter_mut().map(|client| client.run(line.as_ref()));
            let reply = replies.find(|reply| !reply.text().starts_with("-MOVED")).unwrap();
            assert!(!reply.is_error(), "{}: {reply:?}", line.as_ref());
        }
    }

    pub fn filled(self) -> Self {
        self.run_all(SAMPLES);
        self.run_all((0..300).map(|key| format!("SET key:{key} {key} EX {}", 5000 + key)));
        self.servers.iter().for_each(|server| assert_eq!(server.client().call(&["FUNCTION", "LOAD", LIBRARY]), "shop"));
        self
    }

    /// Each key of database 0 with its value's digest and its time.
    pub fn contents(&self) -> BTreeMap<Vec<u8>, String> {
        let mut contents = BTreeMap::new();
        for mut client in self.servers.iter().map(Server::client) {
            let listed = client.run("KEYS *");
            let Frame::Array(keys) = listed.frame() else { panic!("{listed:?}") };
            for key in keys {
                let Frame::Bulk(key) = key else { panic!("{key:?}") };
                let facts =
                    [client.call(&[&b"DEBUG"[..], b"DIGEST-VALUE", key]), client.call(&[&b"PEXPIRETIME"[..], key])];
                assert!(!facts.iter().any(Reply::is_error), "{facts:?}");
                contents.insert(key.to_vec(), format!("{facts:?}"));
            }
        }
        contents
    }

    #[track_caller]
    pub fn assert_equals(&self, other: &Self) {
        let (ours, theirs) = (self.contents(), other.contents());
        let differing = ours.keys().chain(theirs.keys()).find(|key| ours.get(*key) != theirs.get(*key));
        assert_eq!(differing.map(|key| (key.escape_ascii().to_string(), ours.get(key), theirs.get(key))), None);
        let libraries = |mut client: Client| client.run("FUNCTION LIST WITHCODE").text();
        self.servers.iter().for_each(|it| assert_eq!(libraries(it.client()), libraries(other.servers[0].client())));
    }

    pub fn task(&self, work: Work) -> Task {
        let shard = |(number, server): (u32, &Server)| Shard {
            slots: Slots::share(number, self.servers.len() as u32).to_string(),
            primary: server.address(),
            replicas: Vec::new(),
        };
        Task { is_cluster: self.is_cluster, shards: (0..).zip(&self.servers).map(shard).collect(), work }
    }

    pub fn back_up(&self, url: &str, name: &str, access: &Access) -> Report {
        run(self.task(Work::Backup { url: url.into(), name: name.into(), retention: None }), access)
    }

    pub fn restore(&self, url: &str, access: &Access) -> Report {
        run(self.task(Work::Restore { url: url.into() }), access)
    }
}

pub fn files_in(folder: &Path) -> Access {
    Access { file_root: Some(folder.into()), ..Access::default() }
}

pub fn secret(keys: &[(&str, &str)]) -> Access {
    Access {
        keys: keys.iter().map(|(key, value)| (key.to_string(), value.as_bytes().into())).collect(),
        ..Access::default()
    }
}

pub fn run(task: Task, access: &Access) -> Report {
    await_end(&Mover::start(task, access.clone()))
}

pub fn await_end(mover: &Mover) -> Report {
    wait_until("the mover ends", || mover.report().stage.has_ended());
    mover.report()
}

#[track_caller]
pub fn assert_ends(report: Report, stage: Stage, words: &str) {
    assert!(report.stage == stage && report.message.contains(words), "{report:?}");
}
