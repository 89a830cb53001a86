//! Files that a crash or a disk has damaged, and nodes that cannot start.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use keyfleet_crds::Kind;
use rustix::process::Signal;

use crate::harness::{Local, STORED};

fn rewrite_aof(folder: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let files = fs::read_dir(folder.join("appendonlydir")).unwrap().map(|entry| entry.unwrap().path());
    let newest: PathBuf = files.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap();
    let mut bytes = fs::read(&newest).unwrap();
    change(&mut bytes);
    fs::write(newest, bytes).unwrap();
}

#[test]
fn a_torn_tail_is_trimmed_and_worse_damage_is_named_in_status_until_the_volume_is_given_up() {
    let config = "storage: {size: 1Gi}, config: {appendfsync: always}";
    for (kind, size) in [(Kind::RedisCluster, "shards: 1"), (Kind::RedisSentinel, "replicas: 1")] {
        let local = Local::filled_of_kind(kind, &format!("{{{size}, {config}}}"));
        local.kill(&["c-0-0", "c-0-1"], |folder| rewrite_aof(&folder, |bytes| bytes.extend(b"*3\r\n$3\r\nSET\r\n$9")));
        local.await_ready();
        assert_eq!(local.keys_missing(), 0);

        local.fill();
        let damaged = local.primary(0);
        local.under_confirmed_load(|| {
            local.kill(&[&damaged], |folder| rewrite_aof(&folder, |bytes| bytes[200..300].fill(b'?')));
            local.await_that("the cause", || local.await_reason("PodFailing").contains(".incr.aof"));
            local.await_that("the replica's promotion", || local.status().is("Available"));
            assert!(local.status().is("Stalled"));
            assert_eq!(local.keys_missing(), 0);
            fs::remove_dir_all(local.path(&damaged).join("appendonlydir")).unwrap();
            local.await_ready();
        });
        assert_eq!((&local.status().shards[0].replicas, local.keys_missing()), (&vec![damaged], 0));
    }
}

#[test]
fn a_shard_that_is_beyond_repair_is_reported_and_the_others_are_still_repaired() {
    let local = Local::filled(STORED);
    local.signal_operator(Signal::STOP);
    let squatters = ["c-2-0", "c-2-1"].map(|node| {
        local.signal(node, Signal::KILL);
        let mut squatter = None;
        local.await_that("its port", || {
            squatter = TcpListener::bind(("127.0.0.1", local.port_of(node) + 10_000)).ok();
            squatter.is_some()
        });
        squatter
    });
    local.signal_operator(Signal::CONT);
    assert!(local.await_reason("PodFailing").contains("c-2-"));
    assert!(!local.status().is("Ready") && !local.status().is("Available"));

    // One voter of three is left, so only the operator can replace this primary.
    let (old, held) = (local.primary(0), local.ask::<u32>("c-0-0", "DBSIZE").unwrap());
    local.kill(&[&old], |folder| fs::remove_dir_all(folder).unwrap());
    local.await_that("its return as a replica", || local.status().shards[0].replicas == [old.clone()]);
    assert_eq!(local.ask(&old, "DBSIZE"), Ok(held));
    drop(squatters);
    local.await_ready();
    assert_eq!(local.keys_missing(), 0);
}
