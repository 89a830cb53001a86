//! The events that cut the others short. Each is set up so that docs/failure-modes.md allows no loss, but for one:
//! when a replica may take over from a killed primary, the writes after the last WAIT are in doubt.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::moves::{self, Moving};
use crate::plan::{Climax, Move};
use crate::run::Run;
use crate::sentinels;

/// A handover has five seconds, which a starved process can miss. Then it is asked for again.
const HANDOVER_ATTEMPT: Duration = Duration::from_secs(6);

/// Starts `late_move` just before the decisive moment, and returns it.
pub fn play(run: &mut Run, climax: Climax, shard: usize, late_move: Option<Move>) -> Option<Moving> {
    let primary = run.fleet.layout.primaries[shard];
    let victims = match climax {
        Climax::KillEverything => run.fleet.layout.primaries.clone(),
        _ => vec![primary],
    };
    for victim in &victims {
        run.fleet.nodes[*victim].thaw();
    }
    match climax {
        Climax::Handover | Climax::Shutdown => {
            run.release(shard);
            confirm_writes(run, shard);
        }
        Climax::KillPrimary => confirm_writes(run, shard),
        Climax::KillShard | Climax::KillEverything => kill_replicas(run, &victims),
        Climax::KillReplica => {}
    }
    let moving = late_move.map(|plan| moves::start(run, plan));
    sleep(Duration::from_millis(run.rng.u64(..20)));
    if climax != Climax::KillReplica {
        run.deposed.extend(&victims);
    }
    match climax {
        Climax::Handover => hand_over(run, shard),
        Climax::Shutdown => shut_down(run, primary),
        Climax::KillPrimary => kill_primary(run, shard),
        Climax::KillReplica => {
            let replica = *run.fleet.replicas_of(shard).last().unwrap();
            run.kill(replica);
            run.write_steps(1);
            run.restart(replica);
        }
        Climax::KillShard | Climax::KillEverything => kill_last_copies(run, &victims, climax == Climax::KillEverything),
    }
    moving
}

/// Returns when a replica has every acknowledged write. A second one may go on lagging, and must not be chosen.
fn confirm_writes(run: &mut Run, shard: usize) {
    let primary = run.fleet.layout.primaries[shard];
    let replicas = run.fleet.replicas_of(shard);
    let mut wanted = replicas.iter().filter(|replica| !run.stalls.laggards.contains(replica)).count();
    if wanted == 0 {
        run.release(shard);
        wanted = replicas.len();
    }
    run.write_until("WAIT confirms the writes", |run| {
        run.drain(primary);
        let count = run.traffic.count_replicas_with_every_write(primary, wanted);
        let following = replicas.iter().filter(|replica| run.fleet.follows(**replica, primary)).count();
        if count.min(following) >= wanted { Ok(()) } else { Err(format!("{count} of {wanted} replicas have them")) }
    });
    run.tell(format!("WAIT {wanted} confirms the writes of node {primary}"));
}

fn hand_over(run: &mut Run, shard: usize) {
    let primary = run.fleet.layout.primaries[shard];
    let heir = *run.fleet.replicas_of(shard).last().unwrap();
    run.tell(format!("node {primary} hands over to node {heir}"));
    run.submit_burst(primary);
    let mut asked_at: Option<Instant> = None;
    run.write_until("the heir leads", |run| {
        if run.fleet.leads(heir) {
            return Ok(());
        }
        if asked_at.is_some_and(|at| at.elapsed() < HANDOVER_ATTEMPT) {
            return Err("it was asked to".into());
        }
        let reply = match run.fleet.setup.is_cluster {
            true => run.fleet.nodes[heir].text("CLUSTER FAILOVER"),
            false => {
                let command = format!("FAILOVER TO 127.0.0.1 {}", run.fleet.nodes[heir].server.port);
                run.fleet.nodes[primary].text(&command)
            }
        };
        asked_at = (reply == "OK").then(Instant::now);
        Err(reply)
    });
}

fn shut_down(run: &mut Run, primary: usize) {
    // The successor needs the votes of the other primaries.
    run.release_all();
    run.tell(format!("node {primary} gets SIGTERM"));
    run.submit_burst(primary);
    run.traffic.send(primary);
    run.fleet.nodes[primary].shut_down();
    let status =
        run.write_until("it has exited", |run| run.fleet.nodes[primary].server.exit_status().ok_or_else(String::new));
    assert!(status.success(), "node {primary} ended with {status}");
    run.restart(primary);
}

fn kill_primary(run: &mut Run, shard: usize) {
    let primary = run.fleet.layout.primaries[shard];
    run.submit_burst(primary);
    run.traffic.send(primary);
    sleep(Duration::from_micros(run.rng.u64(..2000)));
    run.kill(primary);
    run.traffic.disconnect(primary, &mut run.model);
    run.release_all();
    // With two shards no vote can pass until it is back.
    if run.fleet.setup.shards != 2 && run.rng.bool() {
        let replicas = run.fleet.replicas_of(shard);
        let heir = run.write_until("a replica leads", |run| {
            replicas.iter().copied().find(|replica| run.fleet.leads(*replica)).ok_or_else(String::new)
        });
        run.tell(format!("node {heir} has taken over"));
        run.write_steps(1);
    }
    run.restart(primary);
}

/// From here on, only the primaries' AOFs get the writes.
fn kill_replicas(run: &mut Run, primaries: &[usize]) {
    for primary in primaries {
        for replica in run.fleet.replicas_of(run.fleet.shard_of(*primary)) {
            run.kill(replica);
        }
    }
    run.write_steps(1);
}

/// Each dies as its replies arrive, and every write that it has acknowledged must be in its AOF.
fn kill_last_copies(run: &mut Run, primaries: &[usize], with_sentinels: bool) {
    let mut nodes = Vec::new();
    for &primary in primaries {
        run.drain(primary);
        run.submit_burst(primary);
        run.traffic.await_first_reply(primary);
        run.kill(primary);
        nodes.extend(run.fleet.members_of(run.fleet.shard_of(primary)));
    }
    run.release_all();
    if with_sentinels {
        run.fleet.sentinels.iter_mut().for_each(sentinels::start);
    }
    run.rng.shuffle(&mut nodes);
    for node in nodes {
        run.restart(node);
    }
}
