use std::fs;

use rustix::process::{Signal, kill_process};

use crate::harness::{KEYS, Local, STORED};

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
        local.assert_knows_only_members();
    }
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn when_most_primaries_are_wiped_together_their_replicas_take_over() {
    let local = Local::filled(STORED);
    local.crash(&[&local.primary(0), &local.primary(1)], true);
    assert_eq!(local.keys_missing(), 0);
    local.assert_knows_only_members();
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
    local.kill(&["c-1-0", "c-1-1"], |folder| fs::remove_dir_all(folder).unwrap());
    local.await_ready();
    assert_eq!(local.keys_missing(), held);
    assert!(local.output().contains("serves slots 5461-10922 anew: every copy of their keys was lost"));
    local.fill();
    assert_eq!(local.keys_missing(), 0);
    local.assert_knows_only_members();
}

#[test]
fn a_frozen_primary_is_voted_out_with_the_operator_stopped_and_follows_its_successor_when_it_wakes() {
    let local = Local::filled("{config: {cluster-node-timeout: 2000}}");
    let (old, heir) = (local.primary(2), local.status().shards[2].replicas[0].clone());
    let pid = local.pid(&old).unwrap();
    local.under_confirmed_load(|| {
        local.signal_operator(Signal::STOP);
        kill_process(pid, Signal::STOP).unwrap();
        local.await_that("a new primary", || local.ask::<()>(&heir, "SET a newer").is_ok());
        kill_process(pid, Signal::CONT).unwrap();
        local.signal_operator(Signal::CONT);
        local.await_ready();
    });
    assert_eq!(local.status().shards[2].replicas, [old]);
    assert_eq!((local.ask(&heir, "GET a"), local.keys_missing()), (Ok("newer".to_owned()), 0));
}

#[test]
fn nodes_that_all_start_together_keep_every_key_and_never_have_two_writable_primaries() {
    let local = Local::filled("{storage: {size: 1Gi}, config: {appendfsync: always}}");
    let nodes = local.nodes();
    for round in 0..4 {
        // With the roles swapped, the last primary is not always the first to start.
        if round % 2 == 1 {
            local.ask::<()>(&local.status().shards[0].replicas[0], "CLUSTER FAILOVER").unwrap();
        }
        local.kill(&nodes.iter().map(String::as_str).collect::<Vec<_>>(), drop);
        let mut acknowledged = 0;
        local.await_briskly("a hundred writes", || {
            // Were both writable, their counts would part.
            for count in ["c-0-0", "c-0-1"]
                .map(|node| local.ask::<u32>(node, &format!("INCR {{b}}{round}")))
                .into_iter()
                .flatten()
            {
                acknowledged += 1;
                assert_eq!(count, acknowledged);
            }
            acknowledged >= 100
        });
        local.await_ready();
        assert_eq!(local.keys_missing(), 0);
    }
}

#[test]
fn another_deployment_at_a_dead_primarys_address_is_neither_joined_nor_copied() {
    let ours = Local::filled("{shards: 1, auth: {enabled: false}, config: {cluster-node-timeout: 1000}}");
    ours.signal_operator(Signal::STOP);
    kill_process(ours.pid("c-0-0").unwrap(), Signal::KILL).unwrap();
    ours.await_that("the primary's death", || ours.ask::<()>("c-0-0", "PING").is_err());
    let mut theirs = Local::new("{shards: 1, replicas: 0, auth: {enabled: false}}");
    theirs.port = ours.port;
    theirs.start();
    theirs.ask::<()>("c-0-0", "SET theirs 1").unwrap();
    ours.await_that("the stranger being given up on", || {
        ours.ask::<String>("c-0-1", "CLUSTER NODES").unwrap().contains("fail")
    });
    // A replica tries its primary's address once a second.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(theirs.ask::<String>("c-0-0", "CLUSTER NODES").unwrap().lines().count(), 1);
    assert_eq!((theirs.ask("c-0-0", "DBSIZE"), ours.ask("c-0-1", "DBSIZE")), (Ok(1), Ok(KEYS)));
    drop(theirs);
    ours.signal_operator(Signal::CONT);
    ours.await_ready();
    assert_eq!(ours.keys_missing(), 0);
}
