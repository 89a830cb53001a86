use rustix::process::{Signal, kill_process};

use crate::harness::{Local, STORED};

fn assert_knows_only_members(local: &Local) {
    let nodes = local.nodes();
    for node in &nodes {
        local.await_that("dead ids being forgotten", || {
            local.ask::<String>(node, "CLUSTER NODES").unwrap().lines().count() == nodes.len()
        });
    }
}

#[test]
fn a_killed_primary_returns_as_a_replica_and_every_key_remains() {
    for spec in [STORED, "{}"] {
        let local = Local::filled(spec);
        let old = local.primary(0);
        local.crash(&[&old], false);
        assert_eq!(local.status().shards[0].replicas, [old]);
        assert_eq!(local.keys_missing(), 0);
    }
}

#[test]
fn each_node_wiped_in_turn_rejoins_its_shard_and_its_old_id_is_forgotten() {
    let local = Local::filled(STORED);
    for node in local.nodes() {
        local.crash(&[&node], true);
        assert_knows_only_members(&local);
    }
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn when_most_primaries_are_wiped_together_their_replicas_take_over() {
    let local = Local::filled(STORED);
    local.crash(&[&local.primary(0), &local.primary(1)], true);
    assert_eq!(local.keys_missing(), 0);
    assert_knows_only_members(&local);
}

#[test]
fn when_every_primary_is_killed_together_no_key_is_lost() {
    let local = Local::filled(STORED);
    local.crash(&[&local.primary(0), &local.primary(1), &local.primary(2)], false);
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn a_single_shard_fails_over_though_nobody_can_vote() {
    let local = Local::filled("{shards: 1}");
    for wipe in [true, false] {
        local.crash(&[&local.primary(0)], wipe);
        assert_eq!(local.keys_missing(), 0);
    }
}

#[test]
fn a_shard_that_loses_both_copies_returns_empty_and_says_so() {
    let local = Local::filled("{}");
    let held: usize = local.ask("c-1-0", "DBSIZE").unwrap();
    local.crash(&["c-1-0", "c-1-1"], true);
    assert_eq!(local.keys_missing(), held);
    assert!(local.output().contains("serves slots 5461-10922 anew: every copy of their keys was lost"));
    local.fill();
    assert_eq!(local.keys_missing(), 0);
    assert_knows_only_members(&local);
}

#[test]
fn a_frozen_primary_is_voted_out_and_follows_its_successor_when_it_wakes() {
    let local = Local::filled("{config: {cluster-node-timeout: 2000}}");
    let old = local.primary(2);
    let pid = local.pid(&old).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    local.await_that("a new primary", || local.status().shards[2].primary.as_ref().is_some_and(|new| *new != old));
    kill_process(pid, Signal::CONT).unwrap();
    local.await_ready();
    assert_eq!(local.status().shards[2].replicas, [old]);
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn with_storage_every_key_survives_the_killing_of_every_node_at_once() {
    let local = Local::filled(STORED);
    local.crash(&local.nodes().iter().map(String::as_str).collect::<Vec<_>>(), false);
    assert_eq!(local.keys_missing(), 0);
}
