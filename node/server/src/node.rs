//! The parts of the server, which together are the engine's host.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use keyfleet_config::{Config, Startup};
use keyfleet_disk::{Disk, History, SnapshotJob};
use keyfleet_engine::data::Buffers;
use keyfleet_engine::{Engine, HostHandlers};
use keyfleet_platform::{Open, Platform};
use keyfleet_position::ReplicationPoint;
use keyfleet_replication::Replication;

use crate::cluster::{self, Member};
use crate::data_path::DataPath;
use crate::defrag::Defrag;
use crate::http::Probes;
use crate::metrics::Metrics;
use crate::migrate::Migrations;
use crate::net::Network;
use crate::oom_score::OomScore;
use crate::process;
use crate::replication::Replicator;
use crate::sentinel::{self, Monitor};
use crate::shutdown::Shutdown;
use crate::vitals::Vitals;

pub struct Node {
    pub net: Network,
    pub disk: Disk,
    pub replicator: Replicator,
    pub cluster: Option<Member>,
    pub sentinel: Option<Monitor>,
    pub migrations: Migrations,
    pub defrag: Defrag,
    pub shutdown: Shutdown,
    pub probes: Probes,
    pub metrics: Metrics,
    pub vitals: Vitals,
    pub config_file: Option<PathBuf>,
    pub oom_score: OomScore,
    pub handlers: HostHandlers<Self>,
}

impl Node {
    pub fn start(
        platform: Platform,
        engine: &mut Engine,
        handlers: HostHandlers<Self>,
        Startup { file: config_file, sentinel_lines, .. }: Startup,
    ) -> anyhow::Result<Self> {
        let capacity = process::client_capacity(&*platform.process);
        if engine.config().maxclients > capacity {
            tracing::warn!(
                "maxclients is reduced to {capacity}, to fit the limit on open files. Raise it with ulimit -n."
            );
            engine.edit_config(|config| config.maxclients = capacity);
        }
        let net = Network::start(platform.clone(), engine.config())?;
        let replicator = Replicator::new(net.background.clone(), net.dialer());
        let metrics = Metrics::new(net.background.waker.clone());
        let monitor = || Monitor::start(engine, &net, config_file.as_deref(), &sentinel_lines);
        let mut node = Self {
            sentinel: engine.config().is_sentinel.then(monitor).transpose()?,
            disk: Disk::new(net.background.clone(), engine),
            cluster: engine.config().cluster_enabled.then(|| Member::start(engine, &net)).transpose()?,
            migrations: Migrations::new(net.background.clone(), net.dialer()),
            replicator,
            defrag: Defrag::new(engine.clock().now()),
            shutdown: Shutdown::new(&net.background).context("Cannot listen for signals")?,
            probes: Probes::start(engine.config(), metrics.clone())?,
            metrics,
            vitals: Vitals::new(&platform),
            config_file,
            oom_score: OomScore::default(),
            handlers,
            net,
        };
        if let Some(path) = pidfile(engine.config())
            && let Err(error) =
                platform.files.open(&path, Open::Create).and_then(|file| writeln!(&*file, "{}", platform.process.id()))
        {
            tracing::warn!("Failed to write PID file {}: {error}", path.display());
        }
        tracing::info!("Server initialized");
        if engine.config().is_sentinel {
            process::tell_supervisor(engine.config(), "READY=1");
            return Ok(node);
        }
        // What is loaded depends on the role, which in a cluster comes from nodes.conf.
        node.data_path().with_member(engine, |_, _| ());
        node.replicator.update(engine, Replication::take_first_role);
        Ok(node)
    }

    pub fn data_path(&mut self) -> DataPath<'_> {
        self.shutdown_and_data_path().1
    }

    pub fn shutdown_and_data_path(&mut self) -> (&mut Shutdown, DataPath<'_>) {
        let path = DataPath { disk: &mut self.disk, replicator: &mut self.replicator, member: self.cluster.as_mut() };
        (&mut self.shutdown, path)
    }

    /// Why the node should get no traffic yet, if there is a reason.
    pub fn unready_reason(&self, engine: &Engine) -> Option<&'static str> {
        if engine.conditions().is_loading {
            Some("loading its data")
        } else if self.replicator.protocol.role().upstream().is_some_and(|upstream| upstream.awaits_first_sync()) {
            Some("waiting for its first sync")
        } else if self.disk.aof().is_incomplete(engine.config()) && self.sentinel.is_none() {
            Some("writing the first snapshot of its AOF")
        } else if self.replicator.protocol.role().is_awaiting() {
            Some("waiting for the sentinels to give it a role")
        } else if let Some(monitor) = &self.sentinel {
            monitor.unready_reason()
        } else {
            self.cluster.as_ref().and_then(Member::unready_reason)
        }
    }

    /// The save, the rewrite and the full sync that are running.
    pub fn snapshots(&self) -> impl Iterator<Item = &SnapshotJob> {
        self.disk.snapshots().chain(self.replicator.snapshot())
    }

    /// Tells the engine what waits for readers, and so must not count against `maxmemory`.
    pub fn count_buffers(&self, engine: &mut Engine) {
        // The allocator rounds each of the AOF's batches up by as much as a quarter.
        let aof = self.disk.aof().queued_bytes() as usize / 4 * 5;
        engine.set_buffers(Buffers { replicas: self.replicator.unsent_bytes(engine) + self.net.departed_bytes(), aof });
    }

    pub fn remove_files(&self, config: &Config) {
        for path in pidfile(config).iter().chain([&config.unixsocket]).filter(|path| !path.as_os_str().is_empty()) {
            _ = self.net.background.files.remove(path);
        }
    }
}

fn pidfile(config: &Config) -> Option<PathBuf> {
    match config.pidfile.as_os_str().is_empty() {
        true => config.daemonize.then(|| "/var/run/redis.pid".into()),
        false => Some(config.pidfile.clone()),
    }
}

impl AsMut<Replicator> for Node {
    fn as_mut(&mut self) -> &mut Replicator {
        &mut self.replicator
    }
}

impl AsMut<Network> for Node {
    fn as_mut(&mut self) -> &mut Network {
        &mut self.net
    }
}

impl keyfleet_disk::Owner for Node {
    fn disk_and_history(&mut self) -> (&mut Disk, &dyn History) {
        (&mut self.disk, &self.replicator)
    }

    fn resume_history(&mut self, engine: &mut Engine, point: Option<ReplicationPoint>, is_exact: bool) {
        self.replicator.update(engine, |protocol, turn| protocol.resume_history(turn, point, is_exact));
    }
}

impl cluster::Owner for Node {
    fn with_member<T>(&mut self, engine: &mut Engine, work: impl FnOnce(&mut Engine, &mut Member) -> T) -> Option<T> {
        self.data_path().with_member(engine, work)
    }
}

impl sentinel::Owner for Node {
    fn monitor(&mut self) -> &mut Monitor {
        self.sentinel.as_mut().expect("only a sentinel has a sentinel's commands")
    }
}
