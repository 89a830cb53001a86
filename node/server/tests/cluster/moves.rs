//! Atomic slot moves, and what interrupts them.

use keyfleet_testkit::{Server, Signal, wait_until};

use crate::fleet::{Fleet, KEYS, SAFE, id, is_primary};
use crate::load::Load;

pub fn start_move(fleet: &Fleet, from: usize, to: usize, slots: &str) {
    assert_eq!(fleet[from].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {}", id(&fleet[to]))), "OK");
}

pub fn latest_state(server: &Server) -> String {
    let list = server.run("CLUSTER GETSLOTMIGRATIONS").text();
    list.split("state, ").nth(1).and_then(|rest| rest.split(',').next()).unwrap_or_default().into()
}

#[track_caller]
pub fn await_end(server: &Server, wanted: &str) {
    wait_until("the move has ended", || ["success", "failed", "cancelled"].contains(&&*latest_state(server)));
    assert_eq!(latest_state(server), wanted, "{:?}", server.run("CLUSTER GETSLOTMIGRATIONS"));
}

#[track_caller]
pub fn await_key_counts(fleet: &Fleet, wanted: &[(usize, usize)]) {
    wait_until("each key is there once", || wanted.iter().all(|(index, count)| fleet.key_count(*index) == *count));
}

/// Three shards, the second with two replicas. One of those is frozen, so a move to that shard
/// copies everything and then waits.
fn stalled_move() -> Fleet {
    let options = [SAFE, &["--cluster-node-timeout", "600000"]].concat();
    let mut fleet = Fleet::start(3, 1, &options);
    let frozen = fleet.add(crate::fleet::member(
        crate::fleet::NODE,
        &[&options[..], &["--cluster-replica-no-failover", "yes"]].concat(),
    ));
    fleet.attach(frozen, 1);
    wait_until("both replicas are known", || {
        fleet[1].run("CLUSTER SHARDS").text().matches("role, replica").count() == 4
    });
    fleet.fill(0, KEYS[0], 500);
    fleet[3].wait_for_sync(&fleet[0]);
    fleet[frozen].signal(Signal::STOP);
    start_move(&fleet, 0, 1, "3000 4000");
    await_key_counts(&fleet, &[(1, 500), (4, 500)]);
    fleet
}

#[test]
fn fifty_moves_under_load_lose_no_write_and_show_no_ask() {
    let fleet = Fleet::start(3, 1, SAFE);
    let load = Load::start(fleet.ports());
    for round in 0..50 {
        start_move(&fleet, round % 3, (round + 1) % 3, "0 2000 4000 5000");
        await_end(&fleet[round % 3], "success");
        fleet.agree();
    }
    assert_eq!(Vec::from_iter(load.finish()), ["-MOVED"]);
    assert_eq!((0..3).map(|index| fleet.key_count(index)).sum::<usize>(), 200);
    (0..3).for_each(|index| await_key_counts(&fleet, &[(index + 3, fleet.key_count(index))]));
}

#[test]
fn values_of_every_type_and_size_arrive_the_same_at_the_target_and_its_replica() {
    let fleet = Fleet::start(2, 1, &[]);
    let mut source = fleet[0].client();
    let elements = |index: usize| {
        let size = if index < 3 { "small" } else { "large" };
        [
            format!("RPUSH {{b}}list-{size} {index}"),
            format!("SADD {{b}}set-{size} {index}"),
            format!("HSET {{b}}hash-{size} {index} x"),
            format!("ZADD {{b}}sorted-{size} {index}.1e-7 {index} -inf low"),
            format!("XADD {{b}}stream-{size} 1-{} a b", index + 1),
        ]
    };
    let others = ["SETRANGE {b}text 600000 x", "SET {b}empty ''", "EXPIRE {b}list-large 1000", "EXPIRE {b}text 1000"];
    let replies = source.run_all((0..1500).flat_map(elements).chain(others.map(String::from)));
    assert!(!replies.iter().any(|reply| reply.is_error()));
    let digest = source.run("DEBUG DIGEST");
    assert!(!digest.is_error());
    start_move(&fleet, 0, 1, "3300 3300");
    await_end(&fleet[0], "success");
    assert_eq!([fleet[1].run("DEBUG DIGEST"), fleet[3].run("DEBUG DIGEST")], [digest.clone(), digest]);
    await_key_counts(&fleet, &[(0, 0), (2, 0)]);
}

#[test]
fn the_switch_waits_for_the_targets_replicas_and_takes_along_what_changed_meanwhile() {
    let fleet = stalled_move();
    assert_eq!(fleet[0].client().run_all(["RENAME {b}0 {b}new", "DEL {b}1", "INCR {b}2"]), ["OK", "1", "3"]);
    assert!(fleet[1].run("GET {b}2").text().starts_with("-MOVED"));
    fleet[6].signal(Signal::CONT);
    await_end(&fleet[0], "success");
    assert_eq!(fleet[1].run("MGET {b}0 {b}new {b}1 {b}2"), "[nil, 0, nil, 3]");
    assert_eq!(fleet.key_count(6), 499);
}

#[test]
fn a_cancelled_move_leaves_no_copy() {
    let fleet = stalled_move();
    assert_eq!(fleet[0].run("CLUSTER CANCELSLOTMIGRATIONS"), "OK");
    await_end(&fleet[0], "cancelled");
    await_key_counts(&fleet, &[(0, 500), (1, 0), (4, 0)]);
}

#[test]
fn when_the_source_dies_its_replica_keeps_the_slots() {
    let mut fleet = stalled_move();
    fleet[0].kill();
    wait_until("the replica serves", || fleet[3].run("GET {b}7") == "7");
    await_key_counts(&fleet, &[(3, 500), (1, 0), (4, 0)]);
}

#[test]
fn when_the_target_dies_its_successor_deletes_the_copies() {
    let mut fleet = stalled_move();
    fleet[1].kill();
    await_end(&fleet[0], "failed");
    wait_until("the replica leads", || is_primary(&fleet[4]));
    await_key_counts(&fleet, &[(0, 500), (4, 0)]);
    assert_eq!(fleet[0].run("SET {b}7 x"), "OK");
}

/// Kills the target after it has taken a slot of 100 keys, and before anyone can have heard of that.
fn kill_before_the_claim_is_saved(replicas: usize) -> Fleet {
    let options = ["--cluster-node-timeout", "2000", "--cluster-require-full-coverage", "no"];
    let mut fleet = Fleet::start(3, replicas, &[SAFE, &options].concat());
    fleet.fill(0, KEYS[0], 100);
    // No file can replace a folder.
    assert_eq!(fleet[1].run("CLUSTER SAVECONFIG"), "OK");
    wait_until("the file is a folder", || {
        _ = std::fs::remove_file(fleet[1].path("nodes.conf"));
        std::fs::create_dir(fleet[1].path("nodes.conf")).is_ok()
    });
    start_move(&fleet, 0, 1, "3300 3300");
    await_end(&fleet[1], "success");
    fleet[1].kill();
    fleet
}

#[test]
fn when_the_target_dies_before_its_claim_is_saved_its_successor_finishes_the_move() {
    let fleet = kill_before_the_claim_is_saved(1);
    await_end(&fleet[0], "success");
    assert_eq!(fleet[4].run("GET {b}7"), "7");
    await_key_counts(&fleet, &[(0, 0), (3, 0), (4, 100)]);
}

#[test]
fn when_such_a_target_has_no_successor_the_source_takes_the_slots_back() {
    let fleet = kill_before_the_claim_is_saved(0);
    await_end(&fleet[0], "failed");
    assert_eq!(fleet[0].run("SET {b}7 x"), "OK");
    assert_eq!(fleet.key_count(0), 100);
}

#[test]
fn a_kill_of_the_source_at_any_moment_leaves_one_owner_with_every_key() {
    kill_during_moves(0);
}

#[test]
fn a_kill_of_the_target_at_any_moment_leaves_one_owner_with_every_key() {
    kill_during_moves(1);
}

/// `end` is 0 for the source and 1 for the target.
fn kill_during_moves(end: usize) {
    let mut fleet = Fleet::start(3, 1, &[SAFE, &["--cluster-node-timeout", "1500"]].concat());
    let mut rng = fastrand::Rng::with_seed(1);
    let leader = |fleet: &Fleet, shard: usize| if is_primary(&fleet[shard]) { shard } else { shard + 3 };
    fleet.fill(0, KEYS[0], 300);
    for _ in 0..10 {
        (0..2)
            .map(|shard| leader(&fleet, shard))
            .for_each(|primary| fleet[(primary + 3) % 6].wait_for_sync(&fleet[primary]));
        let mut ends = [leader(&fleet, 0), leader(&fleet, 1)];
        ends.sort_by_key(|end| fleet.key_count(*end) == 0);
        start_move(&fleet, ends[0], ends[1], "3300 3300");
        std::thread::sleep(std::time::Duration::from_millis(rng.u64(..25)));
        let victim = ends[end];
        fleet[victim].restart();
        wait_until("one shard has every key and the other none", || {
            fleet.agree();
            let mut counts = [0, 1].map(|shard| (fleet.key_count(shard), fleet.key_count(shard + 3)));
            counts.sort_unstable();
            let is_running = |index| !["", "success", "failed"].contains(&&*latest_state(&fleet[index]));
            counts == [(0, 0), (300, 300)]
                && !(0..6).any(is_running)
                && (0..6).any(|index| fleet[index].run("GET {b}7") == "7")
        });
    }
}

#[test]
fn slots_that_do_not_fit_stay_where_they_are() {
    let fleet = Fleet::start(2, 0, &[]);
    assert_eq!(fleet[0].run("SETRANGE b 20000000 x"), "20000001");
    let limit = fleet[1].info("used_memory").parse::<u64>().unwrap() + 5_000_000;
    assert_eq!(fleet[1].run(&format!("CONFIG SET maxmemory {limit}")), "OK");
    start_move(&fleet, 0, 1, "3300 3300");
    await_end(&fleet[0], "failed");
    assert!(fleet[1].run("CLUSTER GETSLOTMIGRATIONS").text().contains("maxmemory"));
    await_key_counts(&fleet, &[(0, 1), (1, 0)]);
}
