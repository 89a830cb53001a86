//! Primaries and replicas, ours and real ones.

use std::path::Path;

use keyfleet_testkit::{Server, Signal, peers, wait_until};

use crate::workload::{digest, write_at_random};
use crate::{NODE, node};

fn assert_same(replica: &Server, primary: &Server) {
    replica.wait_for_sync(primary);
    assert_eq!(digest(replica), digest(primary), "{:?} follows {:?}", replica.program, primary.program);
    assert_eq!(replica.info("unexpected_error_replies"), "0");
}

fn syncs(primary: &Server) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.info(field))
}

fn follows_through_a_full_sync_and_a_broken_link(primary: &Path, replica: &Path, options: &[&str]) {
    let (primary, replica) = (Server::start(primary, options), Server::start(replica, options));
    write_at_random(&primary, 1, 3000);
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    write_at_random(&primary, 2, 3000);
    assert_same(&replica, &primary);
    assert_eq!(primary.run("CLIENT KILL TYPE replica"), "1");
    write_at_random(&primary, 3, 1000);
    assert_same(&replica, &primary);
    assert_eq!(syncs(&primary), ["1", "1"]);
}

#[test]
fn every_way_to_send_and_load_a_snapshot_gives_the_same_data() {
    for (sync, load) in [("yes", "disabled"), ("yes", "swapdb"), ("no", "disabled"), ("no", "on-empty-db")] {
        let options = ["--repl-diskless-sync", sync, "--repl-diskless-load", load];
        follows_through_a_full_sync_and_a_broken_link(NODE.as_ref(), NODE.as_ref(), &options);
    }
}

#[test]
fn it_works_both_ways_with_real_servers() {
    for peer in peers() {
        follows_through_a_full_sync_and_a_broken_link(&peer, NODE.as_ref(), &[]);
        follows_through_a_full_sync_and_a_broken_link(NODE.as_ref(), &peer, &[]);
    }
}

#[test]
fn a_chain_and_a_promotion_need_no_second_full_sync() {
    let [first, second, third] = [(); 3].map(|()| node(&[]));
    second.follow(&first);
    third.follow(&second);
    write_at_random(&first, 1, 2000);
    assert_same(&third, &first);
    assert_eq!(first.run("FAILOVER"), "OK");
    wait_until("the roles have swapped", || second.info("role") == "master");
    write_at_random(&second, 2, 2000);
    assert_same(&first, &second);
    assert_same(&third, &second);
    assert_eq!(syncs(&second), ["1", "2"]);
    assert_eq!(first.run("SET a 1"), "-READONLY You can't write against a read only replica.");
}

#[test]
fn either_side_resumes_after_a_clean_restart() {
    for storage in [&["--save", "3600 1"][..], &["--appendonly", "yes", "--safe-restart", "yes"]] {
        let mut primary = node(storage);
        let mut replica = node(&[storage, &["--replicaof", "127.0.0.1", &primary.port.to_string()]].concat());
        write_at_random(&primary, 1, 1000);
        assert_same(&replica, &primary);
        replica.stop();
        write_at_random(&primary, 2, 1000);
        replica.restart();
        assert_same(&replica, &primary);
        assert_eq!(syncs(&primary), ["1", "1"], "{storage:?}");
        primary.stop();
        primary.restart();
        write_at_random(&primary, 3, 1000);
        assert_same(&replica, &primary);
        assert_eq!(syncs(&primary), ["0", "1"], "{storage:?}");
    }
}

const DURABLE: &[&str] =
    &["--appendonly", "yes", "--appendfsync", "always", "--safe-restart", "yes", "--repl-ping-replica-period", "3600"];

fn offset(server: &Server) -> u64 {
    server.info("master_repl_offset").parse().unwrap()
}

#[test]
fn after_a_crash_a_copy_ranks_by_its_last_durable_write() {
    let mut primary = node(DURABLE);
    let mut replica = node(&[DURABLE, &["--replicaof", "127.0.0.1", &primary.port.to_string()]].concat());
    replica.wait_for_sync(&primary);
    for round in 0..3 {
        if round == 1 {
            primary.run("BGREWRITEAOF");
        }
        assert_eq!(primary.client().run_all(["SELECT 3", "INCR a", "WAITAOF 1 1 0"])[2], "[1, 1]");
    }
    for server in [&primary, &replica] {
        assert_eq!(server.run("DEBUG PAUSE-CRON 1"), "OK");
    }
    assert_eq!(primary.run("SET last 1"), "OK");
    let written = offset(&primary);
    wait_until("the replica has it", || replica.run("GET last") == "1");
    primary.kill();
    for server in [&mut replica, &mut primary] {
        server.restart();
        assert_eq!(offset(server), written);
    }
    primary.run("SET later 1");
    assert_same(&replica, &primary);
    assert_eq!(syncs(&primary), ["0", "1"]);
}

#[test]
fn writes_raise_the_rank_of_a_copy_whose_last_batch_was_torn() {
    let (mut primary, mut replica) = (node(DURABLE), node(DURABLE));
    replica.follow(&primary);
    replica.kill();
    primary.run("SET a 1");
    let before = offset(&primary);
    primary.run("SET b 1");
    primary.kill();
    let file = primary.path("appendonlydir/appendonly.aof.1.incr.aof");
    let bytes = std::fs::read(&file).unwrap();
    std::fs::write(&file, &bytes[..bytes.len() - 3]).unwrap();
    primary.restart();
    assert_eq!((primary.run("GET b").text(), offset(&primary)), ("1".into(), before + 1));
    primary.run("SET c 1");
    primary.restart();
    assert!(offset(&primary) > before + 1);
}

#[test]
fn a_broken_full_sync_leaves_the_previous_data_on_disk() {
    for load in ["disabled", "flush-before-load"] {
        let mut primary = node(&["--rdb-key-save-delay", "200", "--rdbcompression", "no"]);
        primary.run("DEBUG POPULATE 100000 key 1000");
        let mut replica = node(&["--save", "1 1", "--repl-diskless-load", load]);
        replica.client().run_all(["SET mine 1", "SAVE", &format!("REPLICAOF 127.0.0.1 {}", primary.port)]);
        wait_until("the snapshot is flowing", || primary.info("slave0").contains("send_bulk"));
        primary.kill();
        wait_until("the sync has failed", || replica.info("master_sync_in_progress") == "0");
        assert!(replica.stop().success());
        replica.restart();
        assert_eq!(replica.run("KEYS *"), "[mine]");
    }
}

#[test]
fn a_replica_that_cannot_replace_its_file_still_follows() {
    let (primary, replica) = (node(&[]), node(&[]));
    primary.run("SET a 1");
    std::fs::create_dir(replica.path("dump.rdb")).unwrap();
    replica.follow(&primary);
    assert_eq!(replica.run("GET a"), "1");
    assert_ne!(replica.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn a_replica_hides_an_expired_key_until_its_primary_removes_it() {
    let (primary, replica) = (node(&[]), node(&[]));
    replica.follow(&primary);
    primary.client().run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET a 1 PX 20", "WAIT 1 0"]);
    wait_until("it is hidden", || replica.run("GET a") == "nil");
    assert_eq!(replica.run("DBSIZE"), "1");
    primary.run("GET a");
    wait_until("it is removed", || replica.run("DBSIZE") == "0");
}

#[test]
fn wait_and_min_replicas_count_only_replicas_that_answer() {
    let primary = node(&["--requirepass", "secret", "--min-replicas-to-write", "1", "--min-replicas-max-lag", "2"]);
    let mut client = primary.client();
    assert_eq!(client.run_all(["AUTH secret", "SET a 0"]), ["OK", "-NOREPLICAS Not enough good replicas to write."]);
    let replica = node(&["--masterauth", "secret", "--replicaof", "127.0.0.1", &primary.port.to_string()]);
    wait_until("writes are taken", || client.run("SET a 1") == "OK");
    assert_eq!(client.run("WAIT 1 0"), "1");
    replica.signal(Signal::STOP);
    wait_until("it counts for nothing", || client.run_all(["INCR a", "WAIT 1 10"])[1] == "0");
    wait_until("writes are refused", || client.run("SET a 3").is_error());
}

#[test]
fn a_replica_gets_the_writes_from_before_a_script_that_never_ends() {
    let primary = node(&["--busy-reply-threshold", "10"]);
    let replica = node(&[]);
    replica.follow(&primary);
    replica.signal(Signal::STOP);
    let mut client = primary.client();
    let fill = "for i = 1, 300 do redis.call('SET', i, string.rep('v', 100000)) end";
    assert!(!client.call(&["EVAL", fill, "0"]).is_error());
    client.send_args(&["EVAL", "while true do end", "0"]).unwrap();
    wait_until("the script is busy", || primary.run("PING").text().starts_with("-BUSY"));
    replica.signal(Signal::CONT);
    wait_until("the replica has every key", || replica.run("DBSIZE") == "300");
}
