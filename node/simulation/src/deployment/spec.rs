//! What a seed asks for, and the arguments that its nodes get. Most of those come from the operator's own code.

use std::ffi::OsString;
use std::net::IpAddr;
use std::time::Duration;

use keyfleet_control::Mode;
use keyfleet_control::launch::{self, Monitoring, Site};
use keyfleet_planner::model::{Group, KnownAs, Observation, Place};
use keyfleet_planner::{Goal, Plan, cluster, sentinel};

pub const MASTER_NAME: &str = "mymaster";
const RESOURCE: &str = "kf";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Cluster,
    Sentinel,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    None,
    SyncEverySecond,
    SyncAlways,
}

/// The part of the spec that stays for a whole seed.
#[derive(Debug)]
pub struct Settings {
    pub kind: Kind,
    pub storage: Storage,
    /// `cluster-node-timeout`, or `downAfterMilliseconds`.
    pub timeout: Duration,
    pub has_io_threads: bool,
    /// Other directives, as a user would set them.
    config: Vec<(&'static str, &'static str)>,
}

/// The part of the spec that is edited.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub shards: u32,
    pub replicas: u32,
    pub sentinels: u32,
    /// A new one rolls every pod.
    pub revision: u32,
}

/// Each is set in a third of the seeds. They bring rare paths within reach of a little data.
const UNUSUAL_CONFIG: &[(&str, &str)] = &[
    ("repl-backlog-size", "16kb"),
    ("repl-backlog-ttl", "1"),
    ("auto-aof-rewrite-min-size", "8kb"),
    ("repl-diskless-sync", "no"),
    ("list-max-listpack-size", "4"),
];

pub fn hostname(place: Place) -> String {
    place.name(RESOURCE)
}

impl Shape {
    pub fn choose(kind: Kind, rng: &mut fastrand::Rng) -> Self {
        let mut pick = |choices: &[u32]| choices[rng.usize(..choices.len())];
        match kind {
            Kind::Cluster => Self {
                shards: pick(&[1, 2, 2, 2, 3, 3, 3, 4]),
                replicas: pick(&[0, 1, 1, 1, 2]),
                sentinels: 0,
                revision: 0,
            },
            Kind::Sentinel => {
                Self { shards: 1, replicas: pick(&[0, 1, 1, 2, 2, 2]), sentinels: pick(&[1, 3, 3, 3]), revision: 0 }
            }
        }
    }
}

impl Settings {
    pub fn choose(rng: &mut fastrand::Rng) -> Self {
        use Storage::{SyncAlways, SyncEverySecond};
        Self {
            kind: if rng.u8(..5) < 3 { Kind::Cluster } else { Kind::Sentinel },
            storage: [Storage::None, SyncEverySecond, SyncEverySecond, SyncAlways, SyncAlways][rng.usize(..5)],
            timeout: Duration::from_millis([1500, 2000, 2000, 5000][rng.usize(..4)]),
            has_io_threads: rng.u8(..10) == 0,
            config: UNUSUAL_CONFIG.iter().copied().filter(|_| rng.u8(..3) == 0).collect(),
        }
    }

    pub fn mode(&self, group: Group) -> Mode {
        match (self.kind, group) {
            (Kind::Cluster, _) => Mode::Cluster,
            (Kind::Sentinel, Group::Shard(_)) => Mode::Replicated,
            (Kind::Sentinel, Group::Sentinels) => Mode::Sentinel,
        }
    }

    pub fn known_as(&self, place: Place) -> KnownAs {
        KnownAs { host: hostname(place), port: self.mode(place.group).client_port() }
    }

    pub fn has_volume(&self, place: Place) -> bool {
        self.storage != Storage::None && place.group != Group::Sentinels
    }

    fn monitoring(&self, sentinels: u32) -> Monitoring {
        let down_after_milliseconds = self.timeout.as_millis() as u32;
        Monitoring {
            master_name: MASTER_NAME.to_owned(),
            quorum: sentinels / 2 + 1,
            down_after_milliseconds,
            // The ratio of the two defaults.
            failover_timeout: 6 * down_after_milliseconds,
            parallel_syncs: 1,
        }
    }

    pub fn isolation_timeout(&self) -> Duration {
        Duration::from_millis(self.monitoring(0).isolation_timeout_ms().into())
    }

    pub fn plan(&self, shape: Shape, is_refused: bool, observation: &Observation) -> Plan {
        let Shape { shards, replicas, sentinels, .. } = shape;
        if self.kind == Kind::Cluster {
            return cluster::plan(Goal { shards, replicas, is_refused }, observation);
        }
        let monitoring = self.monitoring(sentinels);
        let options = monitoring.options();
        let goal = sentinel::Goal { replicas, sentinels, quorum: monitoring.quorum, options, is_refused };
        sentinel::plan(&goal, observation)
    }

    /// `servers` is the size of shard 0.
    pub fn arguments(&self, place: Place, ip: IpAddr, shape: Shape, servers: u32) -> Vec<OsString> {
        let site = Site {
            ip: ip.to_string(),
            hostname: Some(hostname(place)),
            link_secret_file: "secret".to_owned(),
            deployment: RESOURCE.to_owned(),
            servers: (0..servers).map(|index| self.known_as(Group::Shard(0).at(index))).collect(),
        };
        let monitoring = self.monitoring(shape.sentinels);
        let mode = self.mode(place.group);
        let (arguments, mut directives) = match mode {
            Mode::Cluster => (launch::cluster_arguments(&site), launch::cluster_directives()),
            Mode::Replicated => (launch::server_arguments(&site), monitoring.server_directives()),
            Mode::Sentinel => (monitoring.sentinel_arguments(&site), Vec::new()),
        };
        if mode != Mode::Sentinel {
            directives.extend(self.data_directives());
        }
        directives.extend([("port", mode.client_port().to_string()), ("protected-mode", "no".to_owned())]);
        // Config files are read from the real disk, so the name of the secret's file serves as the secret.
        let arguments = arguments.into_iter().map(|word| word.replace("--cluster-secret-file", "--cluster-secret"));
        let directives = directives.into_iter().flat_map(|(name, value)| [format!("--{name}"), value]);
        arguments.chain(directives).map(OsString::from).collect()
    }

    fn data_directives(&self) -> Vec<(&'static str, String)> {
        let persistence = if self.storage == Storage::None { launch::WITHOUT_STORAGE } else { launch::WITH_STORAGE };
        let mut fixed = [launch::DEFAULTS, persistence, &self.config].concat();
        // The wiretap must be able to see each write in a snapshot.
        fixed.push(("rdbcompression", "no"));
        fixed.extend((self.storage == Storage::SyncAlways).then_some(("appendfsync", "always")));
        fixed.extend(self.has_io_threads.then_some(("io-threads", "2")));
        let mut directives: Vec<_> = fixed.into_iter().map(|(name, value)| (name, value.to_owned())).collect();
        directives.push(("cluster-node-timeout", self.timeout.as_millis().to_string()));
        directives
    }
}
