//! The parts of the server, which together are the engine's host.

use std::any::Any;
use std::path::PathBuf;

use anyhow::Context;
use keyfleet_config::{Config, Startup};
use keyfleet_engine::table::Spec;
use keyfleet_engine::{Channel, Engine, Host, Outcome, Routing};

use crate::admin::{self, Vitals};
use crate::cluster::{self, Member};
use crate::defrag::Defrag;
use crate::http::Probes;
use crate::metrics::Metrics;
use crate::migrate::{self, Migrations};
use crate::net::Network;
use crate::persistence::{self, Persistence, SnapshotJob};
use crate::replication::{self, Replication};
use crate::sentinel::{self, Monitor};
use crate::shutdown::{self, Shutdown};
use crate::{event_loop, process};

pub struct Node {
    pub net: Network,
    pub persistence: Persistence,
    pub replication: Replication,
    pub cluster: Option<Member>,
    pub sentinel: Option<Monitor>,
    pub migrations: Migrations,
    pub defrag: Defrag,
    pub shutdown: Shutdown,
    pub probes: Probes,
    pub metrics: Metrics,
    pub vitals: Vitals,
    pub config_file: Option<PathBuf>,
}

/// The server's rows of the command table.
pub fn commands(config: &Config) -> Vec<Spec> {
    let mut all = Vec::new();
    all.extend(admin::commands());
    all.extend(cluster::commands());
    all.push(migrate::command());
    all.extend(persistence::commands());
    all.extend(replication::commands());
    all.extend(shutdown::commands());
    if config.is_sentinel {
        all.retain(|spec| ["acl", "info", "shutdown"].contains(&spec.name));
        all.extend(sentinel::commands());
    }
    all
}

impl Node {
    pub fn start(
        engine: &mut Engine,
        Startup { file: config_file, sentinel_lines, .. }: Startup,
    ) -> anyhow::Result<Self> {
        let capacity = process::client_capacity();
        if engine.config.maxclients > capacity {
            tracing::warn!(
                "maxclients is reduced to {capacity}, to fit the limit on open files. Raise it with ulimit -n."
            );
            engine.config.maxclients = capacity;
        }
        let net = Network::start(&engine.config)?;
        let (mut replication, metrics) = (Replication::new(net.waker()), Metrics::new(net.waker()));
        let monitor = || Monitor::start(engine, &net, config_file.as_deref(), &sentinel_lines);
        let mut node = Self {
            sentinel: engine.config.is_sentinel.then(monitor).transpose()?,
            persistence: Persistence::new(net.waker(), &engine.clock),
            cluster: cluster::start(engine, &net, &mut replication)?,
            migrations: Migrations::new(net.waker(), net.tls.clone()),
            replication,
            defrag: Defrag::new(engine.clock.now()),
            shutdown: Shutdown::new(net.waker()).context("Cannot listen for signals")?,
            probes: Probes::start(&engine.config, metrics.clone())?,
            metrics,
            vitals: Vitals::new(&engine.clock),
            config_file,
            net,
        };
        if let Some(path) = pidfile(&engine.config)
            && let Err(error) = std::fs::write(&path, format!("{}\n", std::process::id()))
        {
            tracing::warn!("Failed to write PID file {}: {error}", path.display());
        }
        tracing::info!("Server initialized");
        if engine.config.is_sentinel {
            process::tell_supervisor(&engine.config, "READY=1");
            return Ok(node);
        }
        node.replication.take_first_role(engine);
        crate::boot::start(&mut node, engine)?;
        Ok(node)
    }

    /// For the handlers of [`commands`].
    pub fn of(host: &mut dyn Host) -> &mut Self {
        (host as &mut dyn Any).downcast_mut().expect("the host is a node")
    }

    /// Why the node should get no traffic yet, if there is a reason.
    pub fn unready_reason(&self, engine: &Engine) -> Option<&'static str> {
        if engine.conditions.is_loading {
            Some("loading its data")
        } else if self.replication.awaits_first_sync() {
            Some("waiting for its first sync")
        } else if engine.config.appendonly && !self.persistence.aof.is_complete() && self.sentinel.is_none() {
            Some("writing the first snapshot of its AOF")
        } else if self.replication.awaits_role() {
            Some("waiting for the sentinels to give it a role")
        } else if let Some(monitor) = &self.sentinel {
            monitor.unready_reason()
        } else {
            self.cluster.as_ref().and_then(Member::unready_reason)
        }
    }

    /// The save, the rewrite and the full sync that are running.
    pub fn snapshots(&self) -> impl Iterator<Item = &SnapshotJob> {
        let sync = self.replication.replicas.transfer.as_ref().map(|transfer| &transfer.job);
        [self.persistence.saver.job(), self.persistence.aof.rewriter.job(), sync].into_iter().flatten()
    }

    /// Tells the engine what waits for readers, and so must not count against `maxmemory`.
    pub fn count_buffers(&self, engine: &mut Engine) {
        engine.memory.buffers.replicas = self.replication.replicas.buffered_bytes(engine);
        engine.memory.buffers.backlog = self.replication.history.allocated_bytes();
        // The allocator rounds each batch up by as much as a quarter.
        engine.memory.buffers.aof = self.persistence.aof.unwritten_bytes(engine) as usize / 4 * 5;
    }

    pub fn remove_files(&self, config: &Config) {
        for path in pidfile(config).iter().chain([&config.unixsocket]) {
            _ = std::fs::remove_file(path);
        }
    }
}

fn pidfile(config: &Config) -> Option<PathBuf> {
    match config.pidfile.as_os_str().is_empty() {
        true => config.daemonize.then(|| "/var/run/redis.pid".into()),
        false => Some(config.pidfile.clone()),
    }
}

impl Host for Node {
    fn route(&mut self, engine: &mut Engine, routing: Routing<'_>) -> Outcome {
        self.cluster.as_ref().map_or(Ok(()), |member| member.route(engine, routing))
    }

    fn publish(&mut self, kind: Channel, channel: &[u8], message: &[u8]) {
        if let Some(member) = &mut self.cluster {
            member.publish(kind, channel, message);
        } else if channel.starts_with(keyfleet_sentinel::HELLO_CHANNEL.as_bytes()) {
            self.replication.contact.has_new_hello = true;
            self.replication.lease.hear_hello(message);
        }
    }

    fn keep_alive(&mut self) {
        self.cluster.iter_mut().for_each(Member::keep_alive);
    }

    fn serve_while_busy(&mut self, engine: &mut Engine) {
        event_loop::serve_while_busy(self, engine);
    }

    fn waker(&self) -> keyfleet_engine::Wake {
        let waker = self.net.waker();
        std::sync::Arc::new(move || waker.wake())
    }
}
