//! The executor. Each turn reads every ready client, prefetches the keys of a batch of requests,
//! runs them, lets the other parts of the node work, and then writes to each client once.

use std::time::{Duration, Instant};

use anyhow::Context;
use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::table::Call;
use keyfleet_engine::{Channel, Engine, Executed, Host, HostCommand, Outcome, Routing};
use keyfleet_replication::{DiskProgress, Gate};
use keyfleet_resp::Arguments;

use crate::net::{BATCH_REQUESTS, Connection};
use crate::node::Node;
use crate::{admin, cluster, replication, sentinel};

/// How long a node without data keeps its first clients waiting for a new AOF, before it says LOADING.
const EMPTY_START_PATIENCE: Duration = Duration::from_secs(5);

/// Runs until the node should exit.
pub fn run(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    if node.sentinel.is_none() && !node.disk.start_recovery(engine)? {
        start_empty(node, engine)?;
    }
    let mut next_cron = engine.clock().now();
    while !node.shutdown.is_finished() {
        let timeout = time_to_work(node, engine, next_cron);
        node.net.wait(&mut engine.connections(), timeout).context("Cannot wait for the network")?;
        let started = engine.clock().now();
        node.replicator.check_contact(engine);
        serve_clients(node, engine);
        engine.run_timers(node);
        if started >= next_cron {
            next_cron = started + Duration::from_secs(1) / engine.config().hz.clamp(1, 500);
            run_cron(node, engine);
        }
        run_parts(node, engine)?;
        engine.end_turn();
        let gate = gate(node, engine);
        let connections = engine.connections();
        node.net.set_gate(connections.clients, connections.clock, gate);
        send_replies(node, engine);
        node.vitals.count_turn(engine.clock().since(started));
    }
    send_last_output(node, engine);
    Ok(())
}

/// Before the process ends: gives the replicas as much as their sockets take without waiting.
fn send_last_output(node: &mut Node, engine: &mut Engine) {
    loop {
        let sent_before = node.net.counters.replication_bytes_out;
        node.replicator.send_stream(engine);
        send_replies(node, engine);
        node.net.await_writes(&mut engine.connections());
        if node.net.counters.replication_bytes_out == sent_before {
            break;
        }
    }
    node.net.finish(&mut engine.connections());
}

/// Scripts take a new server to be ready once it listens, since Redis never says LOADING then.
fn start_empty(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    let deadline = engine.clock().present() + EMPTY_START_PATIENCE;
    poll_disk(node, engine)?;
    while node.disk.is_recovering() && engine.clock().now() < deadline {
        node.net.background.threads.sleep(Duration::from_millis(1));
        engine.clock_mut().synchronise();
        poll_disk(node, engine)?;
    }
    Ok(())
}

fn poll_disk(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    if node.disk.is_recovering() {
        keyfleet_disk::recover(node, engine)?;
        if !node.disk.is_recovering() {
            tracing::info!("Ready to accept connections");
            crate::process::tell_supervisor(engine.config(), "READY=1");
        }
    }
    node.disk.poll(engine, &node.replicator);
    Ok(())
}

/// What this turn's replies must wait for.
fn gate(node: &mut Node, engine: &mut Engine) -> Gate {
    let aof = node.disk.aof();
    let disk = aof.promised(engine.config(), engine.log()).map_or(DiskProgress::UNNEEDED, |promised| DiskProgress {
        needed: if aof.is_stuck(engine.config(), engine.clock().now()) { 0 } else { engine.log().offsets().aof },
        reached: promised.aof,
    });
    let may_be_replaced = |now| node.cluster.as_ref().is_some_and(|member| member.may_be_replaced(now));
    Gate { disk, permit: node.replicator.check_lease(engine, may_be_replaced) }
}

fn send_replies(node: &mut Node, engine: &mut Engine) {
    node.net.flush(&mut engine.connections());
    for id in node.net.closed.drain(..) {
        engine.disconnect(id);
    }
}

fn time_to_work(node: &Node, engine: &Engine, next_cron: Instant) -> Duration {
    if engine.clients().need_attention() || node.disk.has_work(engine) || node.replicator.has_work(engine) {
        return Duration::ZERO;
    }
    let cluster_timer = node.cluster.as_ref().map(|member| member.time_to_next_timer(engine));
    let protocol_timer = cluster_timer.or(node.sentinel.as_ref().map(sentinel::Monitor::time_to_next_timer));
    let timers = [
        protocol_timer,
        engine.time_to_next_timer(),
        node.replicator.time_to_next_timer(engine),
        node.defrag.time_to_next_timer(engine.clock().now()),
    ];
    timers.into_iter().flatten().fold(next_cron.saturating_duration_since(engine.clock().now()), Duration::min)
}

/// The work of every turn, after the clients'.
fn run_parts(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    poll_disk(node, engine)?;
    node.replicator.poll(engine, &mut node.net, &mut node.disk);
    node.count_buffers(engine);
    let has_bus_events = node.net.foreign_events.extract_if(.., |event| event.token == cluster::BUS_TOKEN).count() > 0;
    node.data_path().poll_cluster(engine, has_bus_events);
    if let Some(monitor) = &mut node.sentinel {
        monitor.turn(engine, &mut node.net.foreign_events);
    }
    node.migrations.turn(engine);
    defragment(node, engine);
    let (shutdown, mut data_path) = node.shutdown_and_data_path();
    shutdown.poll(engine, &mut data_path);
    engine.update_throttle();
    let reason = node.unready_reason(engine);
    node.probes.report(reason);
    node.metrics.poll(|| admin::metrics::read(engine, node));
    Ok(())
}

fn defragment(node: &mut Node, engine: &mut Engine) {
    let now = engine.clock().now();
    let config = engine.config();
    if !engine.conditions().is_loading {
        node.defrag.consider(config, engine.memory(), engine.keyspace(), now);
    }
    let slice = Duration::from_micros(config.active_defrag_cycle_us);
    node.defrag.advance(config.activedefrag, slice, engine.keyspace_for_snapshots(), now);
}

/// The work that is done `hz` times a second.
fn run_cron(node: &mut Node, engine: &mut Engine) {
    if node.vitals.is_cron_paused {
        return;
    }
    engine.run_cron();
    node.net.run_cron(&mut engine.connections());
    node.disk.run_cron(engine, &node.replicator);
    node.replicator.run_cron(engine);
    node.vitals.sample(engine.clock().now(), engine.stats().processed, &node.net.counters);
    if let Err(error) = node.oom_score.update(engine.config(), engine.conditions().is_replica()) {
        tracing::warn!("Failed to set oom_score_adj: {error}");
    }
}

/// A turn from inside a long script, in which the engine refuses nearly every command.
fn serve_while_busy(node: &mut Node, engine: &mut Engine) {
    if node.net.wait(&mut engine.connections(), Duration::ZERO).is_ok() {
        node.net.take_over_turn();
        serve_clients(node, engine);
        node.replicator.send_stream(engine);
        send_replies(node, engine);
    }
    // Returning would let the first half of the script's writes reach the replicas and the AOF.
    if node.shutdown.is_finished() {
        node.net.stop_listening();
        send_last_output(node, engine);
        node.remove_files(engine.config());
        tracing::warn!("Keyfleet is now ready to exit, bye bye...");
        crate::logging::flush();
        std::process::exit(0);
    }
}

fn serve_clients(node: &mut Node, engine: &mut Engine) {
    let ready = node.net.take_ready(&mut engine.connections());
    let mut rest = &ready[..];
    while !rest.is_empty() {
        let mut clients = 0;
        let mut requests = 0;
        while clients < rest.len() && requests < BATCH_REQUESTS {
            requests += node.net.receive(&mut engine.connections(), rest[clients]);
            clients += 1;
        }
        let batch = rest.split_off(..clients).expect("it is within the slice");
        if requests > 1 {
            engine.prefetch(batch.iter().filter_map(|&id| node.net.connection(id)).flat_map(Connection::requests));
        }
        engine.clock_mut().advance();
        for &id in batch {
            // It leaves the network while its requests run, since their handlers may use the node.
            if let Some(mut connection) = node.net.take_connection(id) {
                run_requests(node, engine, &mut connection);
                node.net.put_back(&mut engine.connections(), connection);
            }
        }
    }
    node.net.recycle(ready);
}

fn run_requests(node: &mut Node, engine: &mut Engine, connection: &mut Connection) {
    while connection.reader.ready() > 0 {
        let done = run_parsed(node, engine, connection);
        connection.reader.pop(done);
        if !engine.clients()[connection.id].is_runnable() || node.shutdown.is_finished() {
            return;
        }
        if connection.parse(&mut engine.connections()) > 1 {
            engine.prefetch(connection.requests());
        }
    }
}

/// Returns how many of the parsed requests have run. The rest must wait.
#[inline]
fn run_parsed(node: &mut Node, engine: &mut Engine, connection: &Connection) -> usize {
    let mut arguments = Arguments::new();
    let mut done = 0;
    let has_large_arguments = connection.reader.has_large_arguments();
    for (id, request) in connection.requests() {
        let client = &engine.clients()[id];
        let is_from_primary = client.flags.contains(ClientFlags::PRIMARY);
        if !client.is_runnable() || node.shutdown.is_finished() {
            break;
        }
        arguments.clear();
        request.arguments().for_each(|argument| arguments.push(argument));
        let executed = if arguments.is_empty() {
            Executed::Yes
        } else if has_large_arguments {
            engine.execute_sharing(node, id, &arguments, request.large_arguments().cloned().collect())
        } else {
            engine.execute(node, id, &arguments)
        };
        if executed == Executed::Later {
            break;
        }
        if is_from_primary {
            node.replicator.handle_applied(engine, id, request);
        }
        done += 1;
    }
    done
}

impl Host for Node {
    fn run(&mut self, engine: &mut Engine, command: HostCommand, call: Call<'_>) -> Outcome {
        self.handlers.get(command)(engine, self, call)
    }

    fn route(&mut self, engine: &mut Engine, routing: Routing<'_>) -> Outcome {
        self.cluster.as_ref().map_or(Ok(()), |member| member.route(engine, routing))
    }

    fn publish(&mut self, sender: ClientId, kind: Channel, channel: &[u8], message: &[u8]) {
        if let Some(member) = &mut self.cluster {
            member.publish(kind, channel, message);
        } else if channel.starts_with(keyfleet_sentinel::HELLO_CHANNEL.as_bytes()) {
            let config_epoch = keyfleet_sentinel::Hello::parse(message).map(|hello| hello.config_epoch);
            self.replicator.protocol.handle_hello(replication::link_of(sender), config_epoch);
        }
    }

    fn keep_alive(&mut self) {
        if let Some(member) = &mut self.cluster {
            member.keep_alive();
        }
    }

    fn serve_while_busy(&mut self, engine: &mut Engine) {
        serve_while_busy(self, engine);
    }

    fn waker(&self) -> keyfleet_platform::Waker {
        self.net.background.waker.clone()
    }
}
