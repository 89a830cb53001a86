//! A primary, its replicas and their sentinels.

use std::collections::BTreeMap;
use std::path::Path;

use keyfleet_resp::Frame;
use keyfleet_testkit::{Reply, Server, wait_until};

use crate::NODE;

/// Not started yet.
pub fn sentinel(program: impl AsRef<Path>, config: &str) -> Server {
    let sentinel = Server::new(program.as_ref(), &["sentinel.conf", "--sentinel"]);
    std::fs::write(sentinel.path("sentinel.conf"), config).unwrap();
    sentinel
}

pub fn start_sentinel(config: &str) -> Server {
    let mut sentinel = sentinel(NODE, config);
    sentinel.restart();
    sentinel
}

pub fn fields(reply: &Reply) -> BTreeMap<String, String> {
    let Frame::Array(items) = reply.frame() else { panic!("{reply:?} is not a list") };
    items.chunks(2).map(|pair| (Reply::text_of(&pair[0]), Reply::text_of(&pair[1]))).collect()
}

pub fn primary_field(sentinel: &Server, name: &str) -> String {
    fields(&sentinel.run("SENTINEL MASTER mymaster"))[name].clone()
}

pub struct Deployment {
    pub servers: Vec<Server>,
    pub sentinels: Vec<Server>,
}

impl Deployment {
    /// The first server leads and has the key `old`. `config` is added to each sentinel's file.
    pub fn start(servers: Vec<Server>, sentinel_programs: &[&Path], config: &str) -> Self {
        assert_eq!(servers[0].client().run_all(["REPLICAOF NO ONE", "SET old 1"]), ["OK", "OK"]);
        servers[1..].iter().for_each(|replica| replica.follow(&servers[0]));
        let config = format!(
            "sentinel monitor mymaster 127.0.0.1 {} {}\nsentinel down-after-milliseconds mymaster 2000\n\
             sentinel failover-timeout mymaster 5000\nsentinel parallel-syncs mymaster 9\n{config}",
            servers[0].port,
            sentinel_programs.len() / 2 + 1
        );
        let mut sentinels: Vec<_> = sentinel_programs.iter().map(|program| sentinel(program, &config)).collect();
        for sentinel in &mut sentinels {
            sentinel.restart();
            // A busy machine can hold a process up for the two seconds that cause a TILT.
            assert_eq!(sentinel.run("SENTINEL DEBUG tilt-period 1000 publish-period 300 info-period 1000"), "OK");
        }
        let deployment = Self { servers, sentinels };
        deployment.wait_until_acquainted();
        deployment
    }

    pub fn wait_until_acquainted(&self) {
        let count = |sentinel: &Server, list, mark| {
            sentinel.run(&format!("SENTINEL {list} mymaster")).text().matches(mark).count()
        };
        wait_until("every sentinel is connected to everyone", || {
            self.sentinels.iter().all(|sentinel| {
                count(sentinel, "REPLICAS", "master-link-status, ok") == self.servers.len() - 1
                    && count(sentinel, "SENTINELS", "flags, sentinel,") == self.sentinels.len() - 1
                    && primary_field(sentinel, "flags") == "master"
            })
        });
    }

    /// The server that all sentinels name, if they agree.
    pub fn primary(&self) -> Option<usize> {
        let named: Vec<_> =
            self.sentinels.iter().map(|one| one.run("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster")).collect();
        self.servers
            .iter()
            .position(|server| named.iter().all(|named| named.text().ends_with(&format!(" {}]", server.port))))
    }

    pub fn wait_for_successor(&self, old: usize) -> usize {
        let mut found = None;
        wait_until("the sentinels name a new primary", || {
            found = self.primary().filter(|&primary| primary != old);
            found.is_some()
        });
        found.unwrap()
    }

    /// Waits until all other servers follow the primary, and returns it. Failovers close connections meanwhile.
    pub fn wait_until_whole(&self) -> usize {
        let info =
            |server: &Server| server.client().try_run("INFO replication").map(|reply| reply.text()).unwrap_or_default();
        let mut found = None;
        wait_until("every server follows the primary", || {
            found = self.primary().filter(|&primary| {
                let follows = format!("master_port:{}\r\nmaster_link_status:up", self.servers[primary].port);
                let wanted = |index| if index == primary { "role:master" } else { &follows };
                self.servers.iter().enumerate().all(|(index, server)| info(server).contains(wanted(index)))
            });
            found.is_some()
        });
        found.unwrap()
    }

    pub fn assert_everywhere(&self, key: &str) {
        for server in &self.servers {
            wait_until("the key is there", || {
                server.client().try_run(&format!("EXISTS {key}")).is_ok_and(|reply| reply == "1")
            });
        }
    }
}
