//! One scene from its start to its audit.

use crate::memory::Ledger;
use crate::model::Model;
use crate::plan::{Pace, Scene, Side, one_in};
use crate::run::{Run, Stalls};
use crate::wire::number;
use crate::workload::{LONG_LEASE_MS, SHORT_LEASE_MS};
use crate::{audit, climax, moves, tasks};

/// They take longer than a short lease, and overwrite most of a shard.
const STEPS_UNDER_STRAIN: usize = 20;
/// A slowed snapshot would take so long, were it not released.
const SLOWED_SNAPSHOT_US: usize = 4_000_000;
const BUFFER_LIMITS: [&str; 2] = ["snapshot-buffer-limit", "slot-move-buffer-limit"];
const SMALL_BUFFER: &str = "2mb";
/// A replayed command has failed, or a move has found its copies wrong. No event excuses either.
const ALARMS: [&str; 2] = ["== CRITICAL ==", "did not arrive"];

pub fn play(run: &mut Run, scene: Scene) {
    run.tell(format!("--- {scene:?}"));
    let shards = run.fleet.setup.shards;
    run.scene = scene.clone();
    run.subject = run.fleet.layout.owners[0];
    run.partner = (run.subject + 1 + run.rng.usize(..shards.max(2) - 1)) % shards;
    restock(run);
    set_conditions(run, &scene);
    let shard_on = |run: &Run, side| if side == Side::Subject { run.subject } else { run.partner };

    run.write_steps(2);
    let mut started = Vec::new();
    for &(task, side) in &scene.tasks {
        started.extend(tasks::start(run, task, shard_on(run, side)));
        run.write_steps(1);
    }
    let late_move = scene.slot_move.filter(|plan| plan.pace == Pace::LastMoment);
    let mut moving = scene.slot_move.filter(|_| late_move.is_none()).map(|plan| moves::start(run, plan));
    // An early climax meets even the tasks that nothing holds up.
    let is_early = scene.climax.is_some() && one_in(&mut run.rng, 5);
    run.write_steps(if is_early { 0 } else { STEPS_UNDER_STRAIN });
    if let Some((climax, side)) = scene.climax {
        if let Some(moving) = &moving {
            moves::check_before_climax(run, moving);
        }
        // Then it meets them as they end.
        if one_in(&mut run.rng, 4) {
            run.release_all();
        }
        moving = climax::play(run, climax, shard_on(run, side), late_move).or(moving);
    }
    run.release_all();
    run.write_steps(2);

    let saves: Vec<_> = started.into_iter().filter_map(|task| tasks::finish(run, task)).collect();
    if let Some(moving) = &moving {
        moves::finish(run, moving);
    }
    calm_down(run);
    check_logs(run);
    check_nodes(run);
    for save in saves {
        save.check(&run.model).unwrap_or_else(|problem| panic!("the saved file: {problem}"));
        run.tell("the saved file has the instant at which the save began".into());
    }
    run.model.forget_evicted();
}

fn reset_routes(run: &mut Run) {
    let layout = &run.fleet.layout;
    run.traffic.routes = layout.owners.iter().map(|shard| layout.primaries[*shard]).collect();
}

/// Makes the keys that are missing, with no limit on memory, and waits until the replicas have them.
fn restock(run: &mut Run) {
    run.model.ledger = Ledger::default();
    run.wait_until("the keys are written", |run| {
        reset_routes(run);
        let mut count = 0;
        for id in 0..run.model.keys.len() {
            let Some(write) = run.workload.restock(&run.model, id) else { continue };
            let node = run.traffic.node_for(&run.model, &write);
            count += 1;
            if !run.submit(write) {
                run.drain(node);
                let write = run.workload.restock(&run.model, id);
                run.submit(write.unwrap());
            }
        }
        run.drain_all();
        if count == 0 { Ok(()) } else { Err(format!("{count} were missing")) }
    });
    for shard in 0..run.fleet.setup.shards {
        run.wait_until("the replicas have the keys", |run| audit::check_in_sync(&mut run.fleet, shard));
    }
    // The buffers of these connections would count as memory in use.
    for node in 0..run.fleet.nodes.len() {
        run.traffic.disconnect(node, &mut run.model);
    }
}

fn set_conditions(run: &mut Run, scene: &Scene) {
    let setup = run.fleet.setup;
    run.stalls = Stalls::default();
    let mut settings = Vec::new();
    settings.extend(scene.limit.map(|limit| ("maxmemory-policy", limit.policy.to_owned())));
    if scene.is_slowed {
        run.stalls.usual_settings.push(("rdb-key-save-delay", "0".to_owned()));
        settings.push(("rdb-key-save-delay", (SLOWED_SNAPSHOT_US * setup.shards / run.model.keys.len()).to_string()));
    }
    for name in BUFFER_LIMITS.into_iter().filter(|_| scene.has_small_buffers) {
        // An older build has no such limit.
        if let Some(value) = run.fleet.nodes[0].setting(name) {
            run.stalls.usual_settings.push((name, value));
            settings.push((name, SMALL_BUFFER.to_owned()));
        }
    }
    run.used_bytes = vec![0; setup.shards];
    for node in 0..run.fleet.nodes.len() {
        let info = run.wait_until("no snapshot is running", |run| {
            let info = run.fleet.nodes[node].text("INFO memory persistence");
            let activities = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "lazyfree_pending_objects"];
            if activities.iter().all(|name| number(&info, name) == 0) { Ok(info) } else { Err(info) }
        });
        let used = (number(&info, "used_memory") - number(&info, "mem_not_counted_for_evict")) as usize;
        let shard = run.fleet.shard_of(node);
        run.used_bytes[shard] = run.used_bytes[shard].max(used);
        run.fleet.nodes[node].order("CONFIG RESETSTAT");
        for (name, value) in &settings {
            run.fleet.nodes[node].configure(name, value);
        }
    }
    run.model.ledger = Ledger::open(scene.limit, &run.fleet.layout.owners, setup.shards);
    // The move adds room for its slots. The ledger would not remember that the target was full until then.
    if scene.slot_move.is_some_and(|plan| plan.has_room) {
        run.model.ledger.make_room(run.partner, 0);
    }
    for shard in 0..setup.shards {
        run.set_maxmemory(shard);
    }
    run.workload.lease_ms = SHORT_LEASE_MS;
}

/// Waits until all agree, and then ends the writes, the evictions and the short leases.
fn calm_down(run: &mut Run) {
    run.workload.lease_ms = LONG_LEASE_MS;
    run.write_steps(1);
    for node in &mut run.fleet.nodes {
        node.configure("maxmemory", "0");
    }
    run.write_until("all agree", |run| run.fleet.agree());
    run.drain_all();
    run.wait_until("no copies are left", |run| run.fleet.agree().and_then(|()| audit::check_no_copies(&mut run.fleet)));
    run.moving.clear();
    let doubted = run.model.keys.iter().filter(|key| key.doubt.is_some()).count();
    run.tell(format!("{:?}; {} writes so far, {doubted} keys in doubt", run.fleet.layout, run.traffic.acknowledged));
}

fn check_node(run: &Run, node: usize, model: &mut Model) {
    let ids = model.ids_in(&run.fleet.layout.tags_of(run.fleet.shard_of(node)));
    let mut client = run.fleet.nodes[node].server.client();
    client.run("READONLY");
    audit::compare(&mut client, model, &ids)
        .and_then(|()| audit::check_listing(&mut client, model, &ids))
        .unwrap_or_else(|problem| panic!("node {node}: {problem}"));
}

/// Replicas are read like primaries. DEBUG DIGEST leaves out TTLs and groups, and can hold a starved node up for
/// longer than the node timeout.
fn check_nodes(run: &mut Run) {
    let mut model = run.model.clone();
    for primary in &run.fleet.layout.primaries {
        check_node(run, *primary, &mut model);
    }
    run.model = model.clone();
    // A replica must lack what its primary has evicted, and nothing else.
    model.forget_evicted();
    model.ledger = Ledger::default();
    for shard in 0..run.fleet.setup.shards {
        run.wait_until("the replicas have caught up", |run| audit::check_in_sync(&mut run.fleet, shard));
        for replica in run.fleet.replicas_of(shard) {
            check_node(run, replica, &mut model);
        }
    }
    match run.model.ledger.check() {
        Ok(summary) => run.tell(format!("the nodes hold what they should; {summary}")),
        Err(problem) => run.report(problem),
    }
    check_eviction_count(run);
}

/// The logs keep what a kill would wipe from the counters and the reports of moves.
fn check_logs(run: &mut Run) {
    for node in 0..run.fleet.nodes.len() {
        let log = run.fleet.nodes[node].server.log();
        let alarm = ALARMS.iter().find(|alarm| log.contains(**alarm));
        let line = alarm.and_then(|alarm| log.lines().find(|line| line.contains(alarm)));
        if let Some(line) = line {
            run.report(format!("node {node} has logged: {line}"));
        }
    }
}

fn check_eviction_count(run: &mut Run) {
    // A restart forgets the count.
    if std::mem::take(&mut run.deposed).is_empty() {
        let counts = run.fleet.nodes.iter_mut().map(|node| number(&node.text("INFO stats"), "evicted_keys"));
        let evicted: u64 = counts.sum();
        let missing = run.model.ledger.evicted_keys;
        assert!(missing <= evicted, "{missing} keys are missing, and {evicted} were evicted");
    }
}
