//! The executor. Each turn reads every ready client, prefetches the keys of a batch of requests,
//! runs them, lets the other parts of the node work, and then writes to each client once.

use std::time::{Duration, Instant};

use anyhow::Context;
use keyfleet_engine::client::ClientFlags;
use keyfleet_engine::{Engine, Executed};
use keyfleet_resp::Arguments;

use crate::net::{BATCH_REQUESTS, Connection};
use crate::node::Node;
use crate::{boot, cluster, metrics, sentinel, shutdown};

/// Runs until the node should exit.
pub fn run(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    let mut next_cron = engine.clock.now();
    while !node.shutdown.is_finished() {
        let timeout = time_to_work(node, engine, next_cron);
        node.net.wait(engine, timeout).context("Cannot wait for the network")?;
        let started = engine.clock.now();
        node.replication.check_contact(engine);
        serve_clients(node, engine);
        engine.run_timers(node);
        if started >= next_cron {
            next_cron = started + Duration::from_secs(1) / engine.config.hz.clamp(1, 500);
            run_cron(node, engine);
        }
        run_parts(node, engine)?;
        engine.end_turn();
        let gate = node.persistence.aof.gate(engine);
        let permit = node.replication.check_lease(engine, node.cluster.as_ref());
        node.net.set_gate(engine, gate, permit);
        node.net.flush(engine);
        node.vitals.count_turn(engine.clock.since(started));
    }
    node.net.finish(engine);
    Ok(())
}

fn time_to_work(node: &Node, engine: &Engine, next_cron: Instant) -> Duration {
    if engine.clients.need_attention() || node.persistence.has_work(engine) || node.replication.has_work(engine) {
        return Duration::ZERO;
    }
    let cluster_timer = node.cluster.as_ref().map(|member| member.time_to_next_timer(engine));
    let protocol_timer = cluster_timer.or(node.sentinel.as_ref().map(sentinel::Monitor::time_to_next_timer));
    let timers = [
        protocol_timer,
        engine.time_to_next_timer(),
        node.replication.time_to_next_timer(engine),
        node.defrag.time_to_next_timer(engine),
    ];
    timers.into_iter().flatten().fold(next_cron.saturating_duration_since(engine.clock.now()), Duration::min)
}

/// The work of every turn, after the clients'.
fn run_parts(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    node.persistence.poll(engine, &mut node.replication);
    boot::poll(node, engine)?;
    node.replication.poll(engine, &mut node.net, &mut node.persistence);
    node.count_buffers(engine);
    cluster::poll(node, engine);
    sentinel::poll(node, engine);
    node.migrations.turn(engine);
    node.defrag.poll(engine);
    shutdown::poll(node, engine);
    engine.update_throttle();
    let reason = node.unready_reason(engine);
    node.probes.report(reason);
    metrics::poll(node, engine);
    Ok(())
}

/// The work that is done `hz` times a second.
fn run_cron(node: &mut Node, engine: &mut Engine) {
    if node.vitals.is_cron_paused {
        return;
    }
    engine.run_cron();
    node.net.run_cron(engine);
    node.persistence.run_cron(engine, &mut node.replication);
    node.replication.run_cron(engine);
    node.vitals.sample(engine, &node.net.counters);
}

/// A turn from inside a long script, in which the engine refuses nearly every command.
pub fn serve_while_busy(node: &mut Node, engine: &mut Engine) {
    if node.net.wait(engine, Duration::ZERO).is_ok() {
        node.net.take_over_turn();
        serve_clients(node, engine);
        node.net.flush(engine);
    }
    // Returning would let the first half of the script's writes reach the replicas and the AOF.
    if node.shutdown.is_finished() {
        node.net.stop_listening();
        node.net.finish(engine);
        node.remove_files(&engine.config);
        tracing::warn!("Keyfleet is now ready to exit, bye bye...");
        crate::logging::flush();
        std::process::exit(0);
    }
}

fn serve_clients(node: &mut Node, engine: &mut Engine) {
    let ready = node.net.take_ready(engine);
    let mut rest = &ready[..];
    while !rest.is_empty() {
        let (mut clients, mut requests) = (0, 0);
        while clients < rest.len() && requests < BATCH_REQUESTS {
            requests += node.net.receive(engine, rest[clients]);
            clients += 1;
        }
        let batch = rest.split_off(..clients).expect("it is within the slice");
        if requests > 1 {
            engine.prefetch(batch.iter().filter_map(|&id| node.net.connection(id)).flat_map(Connection::requests));
        }
        engine.clock.advance();
        for &id in batch {
            // It leaves the network while its requests run, since their handlers may use the node.
            if let Some(mut connection) = node.net.take_connection(id) {
                run_requests(node, engine, &mut connection);
                node.net.put_back(engine, connection);
            }
        }
    }
    node.net.recycle(ready);
}

fn run_requests(node: &mut Node, engine: &mut Engine, connection: &mut Connection) {
    while connection.reader.ready() > 0 {
        let done = run_parsed(node, engine, connection);
        connection.reader.pop(done);
        if !engine.clients[connection.id].is_runnable() || node.shutdown.is_finished() {
            return;
        }
        if connection.parse(engine) > 1 {
            engine.prefetch(connection.requests());
        }
    }
}

/// Returns how many of the parsed requests have run. The rest must wait.
#[inline]
fn run_parsed(node: &mut Node, engine: &mut Engine, connection: &Connection) -> usize {
    let (mut arguments, mut done) = (Arguments::new(), 0);
    let has_large_arguments = connection.reader.has_large_arguments();
    for (id, request) in connection.requests() {
        let client = &engine.clients[id];
        let is_from_primary = client.flags.contains(ClientFlags::PRIMARY);
        if !client.is_runnable() || node.shutdown.is_finished() {
            break;
        }
        arguments.clear();
        request.arguments().for_each(|argument| arguments.push(argument));
        if has_large_arguments {
            engine.data.effects.large_arguments = request.large_arguments().cloned().collect();
        }
        let is_postponed = !arguments.is_empty() && engine.execute(node, id, &arguments) == Executed::Later;
        if has_large_arguments {
            engine.data.effects.large_arguments.clear();
        }
        if is_postponed {
            break;
        }
        if is_from_primary {
            node.replication.count_applied(engine, id, request);
        }
        done += 1;
    }
    done
}
