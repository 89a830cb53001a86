//! Faults in a RedisSentinel.

use std::fs;
use std::net::TcpListener;

use keyfleet_crds::Kind;
use rustix::process::Signal;

use crate::harness::{KEYS, Local, STORED, free_ports};

const SENTINELS: [&str; 3] = ["c-sentinel-0", "c-sentinel-1", "c-sentinel-2"];

#[test]
fn a_primary_that_returns_without_its_data_follows_a_replica_and_so_does_each_member_wiped_in_turn() {
    let local = Local::sentinel("{}");
    local.crash(&["c-0-0"], false);
    assert_ne!(local.primary(0), "c-0-0");
    for node in local.nodes().iter().map(String::as_str).chain(SENTINELS) {
        local.crash(&[node], true);
    }
    assert_eq!(local.keys_missing(), 0);
    for sentinel in SENTINELS {
        assert_eq!(local.ask::<Vec<Vec<String>>>(sentinel, "SENTINEL SENTINELS mymaster").unwrap().len(), 2);
    }
}

#[test]
fn a_primary_that_is_told_to_stop_hands_over_and_loses_no_acknowledged_write() {
    let mut local = Local::sentinel("{}");
    local.under_load(|local| {
        local.signal("c-0-0", Signal::TERM);
        local.await_that("its return", || local.status().shards[0].replicas.contains(&"c-0-0".to_owned()));
        local.await_ready();
    });
}

#[test]
fn a_frozen_primary_is_replaced_with_the_operator_stopped_and_follows_its_successor_when_it_wakes() {
    let local = Local::sentinel("{replicas: 1, sentinel: {downAfterMilliseconds: 2000}}");
    local.under_confirmed_load(|| {
        local.signal_operator(Signal::STOP);
        local.signal("c-0-0", Signal::STOP);
        local.await_that("a new primary", || local.ask::<()>("c-0-1", "SET a newer").is_ok());
        local.signal("c-0-0", Signal::CONT);
        local.signal_operator(Signal::CONT);
        local.await_ready();
    });
    assert_eq!(local.status().shards[0].replicas, ["c-0-0"]);
    assert_eq!((local.ask("c-0-1", "GET a"), local.keys_missing()), (Ok("newer".to_owned()), 0));
}

#[test]
fn a_primary_that_is_left_with_a_minority_of_the_sentinels_and_no_replica_stops_taking_writes() {
    let local = Local::sentinel("{replicas: 1, sentinel: {downAfterMilliseconds: 2000}}");
    let far_side = ["c-0-1", "c-sentinel-1", "c-sentinel-2"];
    far_side.iter().for_each(|node| local.signal(node, Signal::STOP));
    let refuses = || local.ask::<()>("c-0-0", "SET a 1").is_err_and(|error| error.code() == Some("NOREPLICAS"));
    local.await_that("the refusal", refuses);
    far_side.iter().for_each(|node| local.signal(node, Signal::CONT));
    local.await_that("writes again", || local.ask::<()>(&local.primary(0), "SET a 2").is_ok());
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn when_too_few_sentinels_are_left_to_vote_the_operator_promotes_a_replica_and_they_follow_later() {
    let local = Local::sentinel("{}");
    local.under_confirmed_load(|| {
        local.signal_operator(Signal::STOP);
        let squatters = ["c-sentinel-0", "c-sentinel-1"].map(|node| {
            local.signal(node, Signal::KILL);
            let mut squatter = None;
            local.await_that("its port", || {
                squatter = TcpListener::bind(("127.0.0.1", local.port_of(node))).ok();
                squatter.is_some()
            });
            squatter
        });
        local.signal_operator(Signal::CONT);
        local.kill(&["c-0-0"], |folder| fs::remove_dir_all(folder).unwrap());
        local.await_that("its return", || local.status().shards[0].replicas.contains(&"c-0-0".to_owned()));
        assert!(local.output().contains("replaces its lost primary without a vote"));
        drop(squatters);
        local.await_ready();
    });
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn when_every_server_loses_its_data_one_leads_again_empty_and_says_so() {
    let local = Local::sentinel("{replicas: 1}");
    local.kill(&["c-0-0", "c-0-1"], drop);
    local.await_ready();
    assert_eq!(local.keys_missing(), KEYS as usize);
    assert!(local.output().contains("every copy of them was lost"));
}

#[test]
fn after_a_cold_start_at_new_addresses_the_server_with_the_newest_data_leads() {
    let mut local = Local::sentinel(STORED);
    local.crash(&["c-0-0"], true);
    let newest = local.primary(0);
    local.signal_operator(Signal::STOP);
    for replica in local.status().shards[0].replicas.iter() {
        local.signal(replica, Signal::KILL);
    }
    local.ask::<()>(&newest, "SET only here").unwrap();
    local.signal(&newest, Signal::TERM);
    local.stop(Signal::KILL);
    local.await_that("the nodes' exit", || local.are_ports_free());
    local.port = free_ports();
    local.start();
    assert_eq!((local.ask(&newest, "GET only"), local.primary(0)), (Ok("here".to_owned()), newest));
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn servers_and_sentinels_that_all_start_together_never_have_two_writable_primaries() {
    let local = Local::sentinel("{storage: {size: 1Gi}, config: {appendfsync: always}}");
    let servers = ["c-0-0", "c-0-1", "c-0-2"];
    for round in 0..3 {
        local.kill(&[servers, SENTINELS].concat(), drop);
        let mut acknowledged = 0;
        local.await_briskly("a hundred writes", || {
            // Were two writable, their counts would part.
            for count in servers.iter().flat_map(|node| local.ask::<u32>(node, &format!("INCR count{round}"))) {
                acknowledged += 1;
                assert_eq!(count, acknowledged);
            }
            acknowledged >= 100
        });
        local.await_ready();
        local.crash(&[&local.primary(0)], true);
    }
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn another_deployment_at_the_dead_primarys_address_is_neither_followed_nor_commanded() {
    let ours = Local::sentinel("{replicas: 1, auth: {enabled: false}, sentinel: {count: 1}}");
    ours.signal_operator(Signal::STOP);
    ours.signal("c-0-0", Signal::KILL);
    ours.await_that("the successor", || ours.ask::<()>("c-0-1", "SET ours 1").is_ok());
    // The other deployment needs this port too.
    ours.signal("c-sentinel-0", Signal::KILL);
    ours.await_that("the port", || ours.ask::<()>("c-sentinel-0", "PING").is_err());
    let mut theirs = Local::of_kind(Kind::RedisSentinel, "{replicas: 0, auth: {enabled: false}, sentinel: {count: 1}}");
    theirs.port = ours.port;
    theirs.start();
    theirs.ask::<()>("c-0-0", "SET theirs 1").unwrap();
    ours.ask::<()>("c-0-1", &format!("REPLICAOF 127.0.0.1 {}", ours.port)).unwrap();
    let log = || fs::read_to_string(ours.path("c-0-1.log")).unwrap();
    ours.await_that("the stranger being refused", || {
        ["WRONGPASS", "deployment-id"].iter().any(|it| log().contains(it))
    });
    assert_eq!((theirs.ask("c-0-0", "DBSIZE"), ours.ask("c-0-1", "DBSIZE")), (Ok(1), Ok(KEYS + 1)));
    drop(theirs);
    ours.signal_operator(Signal::CONT);
    ours.await_ready();
    assert_eq!(ours.keys_missing(), 0);
}
