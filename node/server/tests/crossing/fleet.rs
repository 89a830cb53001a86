//! The processes. Node `n` belongs to shard `n % shards`, whatever its role.
//!
//! Timeouts are far longer than any freeze, so that a starved process is not taken for a dead one. A kill is still
//! noticed at once, through `fast-failover`.

use std::time::{Duration, Instant};

use keyfleet_testkit::{Client, Reply, Server, Signal};

use crate::plan::Setup;
use crate::wire::{field, items};
use crate::{cluster, sentinels};

pub const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");
pub const FAILURE_TIMEOUT_MS: &str = "10000";
/// A freeze ends by itself, in case the test is waiting for something that it holds up.
const MAX_FREEZE: Duration = Duration::from_millis(1800);
const LOG_LINES: usize = 60;

/// What the operator sets, and a backlog that the writes of a scene outrun.
const DIRECTIVES: &str = "--safe-restart yes --shutdown-handover yes --repl-backlog-size 256kb";

pub struct Member {
    pub server: Server,
    client: Option<Client>,
    is_running: bool,
    frozen_at: Option<Instant>,
}

impl Member {
    pub fn new(server: Server) -> Self {
        Self { server, client: None, is_running: false, frozen_at: None }
    }

    pub fn start(&mut self) {
        self.kill();
        self.server.restart();
        self.is_running = true;
    }

    pub fn kill(&mut self) {
        self.server.kill();
        self.client = None;
        self.is_running = false;
        self.frozen_at = None;
    }

    /// Sends SIGTERM, and returns at once.
    pub fn shut_down(&mut self) {
        self.is_running = false;
        self.server.signal(Signal::TERM);
    }

    pub fn freeze(&mut self) {
        self.server.signal(Signal::STOP);
        self.frozen_at.get_or_insert_with(Instant::now);
    }

    pub fn thaw(&mut self) {
        if self.frozen_at.take().is_some() {
            self.server.signal(Signal::CONT);
        }
    }

    pub fn can_answer(&self) -> bool {
        self.is_running && self.frozen_at.is_none()
    }

    /// None if it is frozen or down. A change of role closes connections, so it tries a new one.
    pub fn ask(&mut self, line: &str) -> Option<Reply> {
        for _ in 0..3 {
            if !self.can_answer() {
                break;
            }
            self.client = self.client.take().or_else(|| self.server.connect().ok());
            match self.client.as_mut()?.try_run(line) {
                Ok(reply) => return Some(reply),
                Err(_) => self.client = None,
            }
        }
        None
    }

    /// Empty if it does not answer.
    pub fn text(&mut self, line: &str) -> String {
        self.ask(line).map(|reply| reply.text()).unwrap_or_default()
    }

    #[track_caller]
    pub fn order(&mut self, line: &str) {
        let reply = self.text(line);
        assert_eq!(reply, "OK", "{line}, on port {}", self.server.port);
    }

    /// None if this build has no such directive.
    pub fn setting(&mut self, name: &str) -> Option<String> {
        let reply = self.ask(&format!("CONFIG GET {name}"))?;
        items(&reply.frame()).get(1).map(Reply::text_of)
    }

    /// Sets a directive now, if it runs, and for later starts. A frozen one is thawed for that long.
    pub fn configure(&mut self, name: &str, value: &str) {
        let frozen_at = self.frozen_at;
        self.thaw();
        if self.is_running {
            self.order(&format!("CONFIG SET {name} {value}"));
        }
        if frozen_at.is_some() {
            self.freeze();
            self.frozen_at = frozen_at;
        }
        self.server.args.extend([format!("--{name}"), value.to_owned()]);
    }
}

/// Who leads, and who owns what, when all last agreed.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// By shard.
    pub primaries: Vec<usize>,
    /// By tag: a shard.
    pub owners: Vec<usize>,
}

impl Layout {
    pub fn tags_of(&self, shard: usize) -> Vec<usize> {
        (0..self.owners.len()).filter(|tag| self.owners[*tag] == shard).collect()
    }
}

pub struct Fleet {
    pub setup: Setup,
    pub nodes: Vec<Member>,
    pub sentinels: Vec<Member>,
    pub tag_names: Vec<String>,
    /// By tag.
    pub slots: Vec<u16>,
    pub layout: Layout,
}

impl Fleet {
    /// Nothing runs until [`Self::start`].
    pub fn new(setup: Setup) -> Self {
        let mode = if setup.is_cluster { cluster::directives() } else { sentinels::server_directives() };
        let mut directives = format!("{DIRECTIVES} {mode}");
        // A compressed snapshot would fit in a socket's buffer, and never wait for its reader.
        directives += " --rdbcompression no";
        if let Some(appendfsync) = setup.appendfsync {
            directives += &format!(" --appendonly yes --appendfsync {appendfsync}");
        }
        if setup.has_io_threads {
            directives += " --io-threads 2";
        }
        if !setup.is_sync_diskless {
            directives += " --repl-diskless-sync no";
        }
        let arguments: Vec<_> = directives.split(' ').collect();
        let nodes = (0..setup.shards * (1 + setup.replicas)).map(|_| Member::new(Server::new(NODE, &arguments)));
        let (tag_names, slots) = cluster::choose_tags(setup.shards);
        Self { setup, nodes: nodes.collect(), sentinels: Vec::new(), tag_names, slots, layout: Layout::default() }
    }

    pub fn start(&mut self) {
        self.nodes.iter_mut().for_each(Member::start);
        if self.setup.is_cluster { cluster::form(self) } else { sentinels::form(self) }
    }

    pub fn shard_of(&self, node: usize) -> usize {
        node % self.setup.shards
    }

    pub fn members_of(&self, shard: usize) -> Vec<usize> {
        (shard..self.nodes.len()).step_by(self.setup.shards).collect()
    }

    pub fn replicas_of(&self, shard: usize) -> Vec<usize> {
        self.members_of(shard).into_iter().filter(|node| *node != self.layout.primaries[shard]).collect()
    }

    pub fn node_at(&self, port: &str) -> Option<usize> {
        let port: u16 = port.parse().ok()?;
        self.nodes.iter().position(|node| node.server.port == port)
    }

    pub fn leads(&mut self, node: usize) -> bool {
        field(&self.nodes[node].text("INFO replication"), "role") == "master"
    }

    pub fn follows(&mut self, replica: usize, primary: usize) -> bool {
        let info = self.nodes[replica].text("INFO replication");
        field(&info, "master_link_status") == "up" && self.node_at(field(&info, "master_port")) == Some(primary)
    }

    /// Ends the freezes that have lasted too long, and fails if a process has ended by itself.
    pub fn watch(&mut self) {
        for (number, member) in self.nodes.iter_mut().chain(&mut self.sentinels).enumerate() {
            if member.frozen_at.is_some_and(|at| at.elapsed() > MAX_FREEZE) {
                member.thaw();
            }
            if let Some(status) = member.server.exit_status().filter(|_| member.is_running) {
                panic!("process {number} ended by itself: {status}");
            }
        }
    }

    /// Updates the layout if all agree on it and every replica follows its primary. Otherwise says what is missing.
    pub fn agree(&mut self) -> Result<(), String> {
        let layout = if self.setup.is_cluster { cluster::layout(self)? } else { sentinels::layout(self)? };
        for node in 0..self.nodes.len() {
            let primary = layout.primaries[self.shard_of(node)];
            if !(if node == primary { self.leads(node) } else { self.follows(node, primary) }) {
                return Err(format!("node {node} does not have its role, where node {primary} should lead"));
            }
        }
        self.layout = layout;
        Ok(())
    }

    pub fn logs(&self) -> String {
        let mut logs = String::new();
        for (role, members) in [("node", &self.nodes), ("sentinel", &self.sentinels)] {
            for (number, Member { server, .. }) in members.iter().enumerate() {
                let log = server.log();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
                logs += &format!("--- the end of the log of {role} {number}, on port {}\n{tail}\n", server.port);
            }
        }
        logs
    }
}
