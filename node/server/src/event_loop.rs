//! The executor. Each turn reads every ready client, prefetches the keys of a batch of requests,
//! runs them, lets the other parts of the node work, and then writes to each client once.

use std::time::{Duration, Instant};

use anyhow::Context;
use keyfleet_engine::client::ClientFlags;
use keyfleet_engine::{Engine, Executed};
use keyfleet_replication::{DiskProgress, Gate};
use keyfleet_resp::Arguments;

use crate::net::{BATCH_REQUESTS, Connection};
use crate::node::Node;
use crate::{cluster, metrics, sentinel, shutdown};

/// How long a node without data keeps its first clients waiting for a new AOF, before it says LOADING.
const EMPTY_START_PATIENCE: Duration = Duration::from_secs(5);

/// Runs until the node should exit.
pub fn run(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    if node.sentinel.is_none() && !node.disk.start_recovery(engine)? {
        start_empty(node, engine)?;
    }
    let mut next_cron = engine.clock.now();
    while !node.shutdown.is_finished() {
        let timeout = time_to_work(node, engine, next_cron);
        node.net.wait(engine, timeout).context("Cannot wait for the network")?;
        let started = engine.clock.now();
        node.replicator.check_contact(engine);
        serve_clients(node, engine);
        engine.run_timers(node);
        if started >= next_cron {
            next_cron = started + Duration::from_secs(1) / engine.config.hz.clamp(1, 500);
            run_cron(node, engine);
        }
        run_parts(node, engine)?;
        engine.end_turn();
        let gate = gate(node, engine);
        node.net.set_gate(&mut engine.clients, &engine.clock, gate);
        node.net.flush(engine);
        node.vitals.count_turn(engine.clock.since(started));
    }
    node.net.finish(engine);
    Ok(())
}

/// Scripts take a new server to be ready once it listens, since Redis never says LOADING then.
fn start_empty(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    let deadline = engine.clock.present() + EMPTY_START_PATIENCE;
    poll_disk(node, engine)?;
    while node.disk.is_recovering() && engine.clock.now() < deadline {
        node.net.background.threads.sleep(Duration::from_millis(1));
        engine.clock.synchronise();
        poll_disk(node, engine)?;
    }
    Ok(())
}

fn poll_disk(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    if node.disk.is_recovering() {
        keyfleet_disk::recover(node, engine)?;
        if !node.disk.is_recovering() {
            tracing::info!("Ready to accept connections");
            crate::process::tell_supervisor(&engine.config, "READY=1");
        }
    }
    node.disk.poll(engine, &node.replicator);
    Ok(())
}

/// What this turn's replies must wait for.
fn gate(node: &mut Node, engine: &mut Engine) -> Gate {
    let aof = node.disk.aof();
    let disk = aof.promised(&engine.config, engine.log()).map_or(DiskProgress::UNNEEDED, |promised| DiskProgress {
        needed: if aof.is_stuck(&engine.config, engine.clock.now()) { 0 } else { engine.log().offsets().aof },
        reached: promised.aof,
    });
    let may_be_replaced = |now| node.cluster.as_ref().is_some_and(|member| member.may_be_replaced(now));
    Gate { disk, permit: node.replicator.check_lease(engine, may_be_replaced) }
}

fn time_to_work(node: &Node, engine: &Engine, next_cron: Instant) -> Duration {
    if engine.clients.need_attention() || node.disk.has_work(engine) || node.replicator.has_work(engine) {
        return Duration::ZERO;
    }
    let cluster_timer = node.cluster.as_ref().map(|member| member.time_to_next_timer(engine));
    let protocol_timer = cluster_timer.or(node.sentinel.as_ref().map(sentinel::Monitor::time_to_next_timer));
    let timers = [
        protocol_timer,
        engine.time_to_next_timer(),
        node.replicator.time_to_next_timer(engine),
        node.defrag.time_to_next_timer(engine),
    ];
    timers.into_iter().flatten().fold(next_cron.saturating_duration_since(engine.clock.now()), Duration::min)
}

/// The work of every turn, after the clients'.
fn run_parts(node: &mut Node, engine: &mut Engine) -> anyhow::Result<()> {
    poll_disk(node, engine)?;
    node.replicator.poll(engine, &mut node.net, &mut node.disk);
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
    node.disk.run_cron(engine, &node.replicator);
    node.replicator.run_cron(engine);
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
        let mut clients = 0;
        let mut requests = 0;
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
    let mut arguments = Arguments::new();
    let mut done = 0;
    let has_large_arguments = connection.reader.has_large_arguments();
    for (id, request) in connection.requests() {
        let client = &engine.clients[id];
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
