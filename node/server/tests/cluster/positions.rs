//! Which copy gets a shard, and what a primary that has lost its shard may acknowledge.

use std::path::{Path, PathBuf};

use keyfleet_testkit::{Server, Signal, peers, released_node, wait_until};

use crate::fleet::{Fleet, KEYS, NODE, SAFE, id, is_primary, member};

const DURABLE: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const QUICK: &[&str] = &["--cluster-node-timeout", "1500"];

/// Three shards. Nodes 3 and 4 are replicas of node 0, and nodes 1 and 2 run `voter`.
fn shard_of_three(voter: &Path, options: &[&str]) -> Fleet {
    let mut fleet = Fleet::form(vec![member(NODE, options), member(voter, QUICK), member(voter, QUICK)], 3);
    for _ in 0..2 {
        let replica = fleet.add(member(NODE, options));
        fleet.attach(replica, 0);
    }
    fleet.agree();
    fleet
}

fn configure(server: &Server, setting: &str) {
    assert_eq!(server.run(&format!("CONFIG SET {setting}")), "OK");
}

/// Keeps a replica from syncing with anyone, until its `masterauth` is empty again.
fn cut_off(replica: &Server) {
    configure(replica, "masterauth wrong");
    replica.run("CLIENT KILL TYPE master");
}

fn await_rewrite(server: &Server) {
    wait_until("the rewrite has ended", || server.info("aof_rewrite_in_progress") == "0");
}

/// Turns the AOF on, with a first rewrite that takes this long for each key.
fn start_slow_aof(replica: &Server, key_delay_ms: u32) {
    configure(replica, &format!("rdb-key-save-delay {} appendonly yes", key_delay_ms * 1000));
    wait_until("the rewrite runs", || replica.info("aof_current_rewrite_time_sec") != "-1");
}

/// Waits until one of the two leads and the other has synced with it.
fn await_leader(fleet: &Fleet, pair: [usize; 2]) -> usize {
    let mut found = None;
    wait_until("one leads and the other follows", || {
        let follows = |index: usize| fleet[index].info("master_link_status") == "up";
        found = (0..2).find(|&side| is_primary(&fleet[pair[side]]) && follows(pair[1 - side]));
        found.is_some()
    });
    pair[found.unwrap()]
}

#[test]
fn writes_that_were_made_without_a_backlog_outrank_a_stale_replica() {
    let rewritten = [DURABLE, &["--repl-backlog-ttl", "1"]].concat();
    let saved = ["--save", "3600 1", "--repl-backlog-ttl", "1"];
    for (options, has_aof) in [(&rewritten[..], true), (&saved, false)] {
        let mut fleet = Fleet::start(1, 1, &[&["--safe-restart", "yes"], options].concat());
        fleet.fill(0, "first", 1);
        fleet[1].wait_for_sync(&fleet[0]);
        assert!(fleet[1].stop().success());
        wait_until("the backlog is freed", || fleet[0].info("repl_backlog_active") == "0");
        fleet.fill(0, "later", 1000);
        if has_aof {
            assert!(!fleet[0].run("BGREWRITEAOF").is_error());
            await_rewrite(&fleet[0]);
        }
        assert!(fleet[0].stop().success());
        fleet[1].restart();
        fleet[0].restart();
        assert_eq!(await_leader(&fleet, [0, 1]), 0);
        assert_eq!([0, 1].map(|index| fleet.key_count(index)), [1001; 2]);
    }
}

fn depose_and_lose_the_successor(voter: &Path, options: &[&str]) {
    let mut fleet = shard_of_three(voter, &[QUICK, options].concat());
    fleet.fill(0, KEYS[0], 100);
    for replica in [3, 4] {
        fleet[replica].wait_for_sync(&fleet[0]);
        cut_off(&fleet[replica]);
    }
    assert_eq!(fleet[0].run(&format!("SET {{b}}unseen {}", "x".repeat(10_000))), "OK");
    fleet[0].signal(Signal::STOP);
    for replica in [3, 4] {
        configure(&fleet[replica], "masterauth ''");
    }
    let successor = await_leader(&fleet, [3, 4]);
    let sibling = 7 - successor;
    configure(&fleet[successor], "rdb-key-save-delay 10000000");
    wait_until("the successor serves", || !fleet[successor].run("GET b").is_error());
    assert_eq!(fleet[successor].client().run_all(["SET {b}confirmed 1", "WAIT 1 0"]), ["OK", "1"]);

    fleet[0].signal(Signal::CONT);
    wait_until("the old primary has begun its sync", || fleet[0].info("master_sync_in_progress") == "1");
    fleet.agree();
    fleet[successor].kill();
    assert_eq!(await_leader(&fleet, [0, sibling]), sibling);
    wait_until("the confirmed write is served", || fleet[sibling].run("GET {b}confirmed") == "1");
}

#[test]
fn a_deposed_primary_with_a_greater_offset_loses_to_the_replica_that_has_a_confirmed_write() {
    depose_and_lose_the_successor(Path::new(NODE), SAFE);
    depose_and_lose_the_successor(Path::new(NODE), &[]);
}

#[test]
fn the_newer_history_wins_when_the_voters_know_nothing_of_terms() {
    for voter in peers().into_iter().chain(released_node()) {
        depose_and_lose_the_successor(&voter, SAFE);
    }
}

#[test]
fn a_shard_that_has_gone_on_empty_is_not_set_back_by_a_replica_from_before() {
    let mut fleet =
        Fleet::start(1, 1, &[&["--safe-restart", "yes", "--cluster-node-timeout", "500"], DURABLE].concat());
    fleet.fill(0, "old", 100);
    fleet[1].wait_for_sync(&fleet[0]);
    assert!(fleet[1].stop().success());
    fleet[0].kill();
    std::fs::remove_dir_all(fleet[0].path("appendonlydir")).unwrap();
    fleet[0].restart();
    wait_until("it has given up on its replica", || fleet[0].run("SET new 1") == "OK");
    fleet[0].kill();
    fleet[0].args.extend(["--cluster-node-timeout", "600000"].map(String::from));
    fleet[1].restart();
    fleet[0].restart();
    assert_eq!(await_leader(&fleet, [0, 1]), 0);
    assert_eq!(fleet[0].run("KEYS *"), "[new]");
}

#[test]
fn data_from_another_shard_counts_for_nothing_after_a_restart_either() {
    let options = [&["--safe-restart", "yes"], DURABLE].concat();
    let mut fleet = Fleet::start(2, 0, &options);
    let mover = fleet.add(member(NODE, &options));
    fleet.attach(mover, 1);
    fleet.fill(0, KEYS[0], 10);
    fleet.fill(1, KEYS[2], 100);
    fleet[mover].wait_for_sync(&fleet[1]);
    cut_off(&fleet[mover]);
    assert_eq!(fleet[mover].run(&format!("CLUSTER REPLICATE {}", id(&fleet[0]))), "OK");
    fleet.agree();
    assert!(fleet[mover].stop().success());
    assert!(fleet[0].stop().success());
    fleet[mover].restart();
    fleet[0].restart();
    assert_eq!(await_leader(&fleet, [0, mover]), 0);
    assert_eq!([0, mover].map(|index| fleet.key_count(index)), [10; 2]);
}

/// Each node in turn hands over, and comes back as the other version with the files that it left.
#[test]
fn a_shard_rolls_to_the_last_release_and_back_without_a_full_sync() {
    let Some(released) = released_node() else { return };
    let mut fleet = Fleet::start(1, 1, &[SAFE, DURABLE].concat());
    let programs: [PathBuf; 4] = [released.clone(), released, NODE.into(), NODE.into()];
    for (round, program) in programs.into_iter().enumerate() {
        let old = round % 2;
        let new = 1 - old;
        fleet.fill(old, &round.to_string(), 10);
        await_rewrite(&fleet[new]);
        wait_until("the replica is known to be in sync", || {
            !fleet[old].run("CLUSTER SHARDS").text().contains("loading")
        });
        assert!(fleet[old].stop().success());
        assert!(is_primary(&fleet[new]));
        let full_syncs = fleet[new].info("sync_full");
        fleet[old].program = program;
        fleet[old].restart();
        fleet.await_swap(old, new);
        assert_eq!(fleet.key_count(old), 10 * (round + 1));
        assert_eq!(fleet[new].info("sync_full"), full_syncs);
    }
}

#[test]
fn in_a_mixed_shard_the_copy_with_the_newest_file_leads_whichever_server_wrote_it() {
    let Some(released) = released_node() else { return };
    for programs in [[released.clone(), NODE.into()], [NODE.into(), released]] {
        for stale in 0..2 {
            let servers = programs.iter().map(|program| member(program, &["--safe-restart", "yes"])).collect();
            let mut fleet = Fleet::form(servers, 1);
            for (saver, count) in [(stale, 10), (1 - stale, 20)] {
                fleet.fill(0, "key", count);
                fleet[1].wait_for_sync(&fleet[0]);
                assert_eq!(fleet[saver].run("SAVE"), "OK");
            }
            fleet.0.iter_mut().for_each(Server::kill);
            fleet.0.iter_mut().for_each(Server::restart);
            assert_eq!(await_leader(&fleet, [0, 1]), 1 - stale);
            assert_eq!([0, 1].map(|index| fleet.key_count(index)), [20; 2]);
        }
    }
}

#[test]
fn a_planned_handover_waits_until_the_only_replica_has_completed_its_aof() {
    for is_shutdown in [true, false] {
        let fleet = Fleet::start(1, 1, SAFE);
        fleet.fill(0, "key", 20);
        fleet[1].wait_for_sync(&fleet[0]);
        start_slow_aof(&fleet[1], 100);
        if is_shutdown {
            fleet[0].signal(Signal::TERM);
        } else {
            assert_eq!(fleet[1].run("CLUSTER FAILOVER"), "OK");
        }
        wait_until("the replica leads", || is_primary(&fleet[1]));
        assert_eq!(fleet[1].info("aof_rewrite_in_progress"), "0");
    }
}

#[test]
fn of_two_replicas_with_the_same_data_the_one_with_a_complete_aof_takes_over() {
    for (signal, takes_lesser_id) in [(Signal::TERM, false), (Signal::KILL, true)] {
        let fleet = shard_of_three(Path::new(NODE), &[SAFE, QUICK, &["--repl-ping-replica-period", "3600"]].concat());
        fleet.fill(0, KEYS[0], 100);
        // The one that its id would favour.
        let incomplete = if (id(&fleet[3]) < id(&fleet[4])) == takes_lesser_id { 3 } else { 4 };
        for replica in [3, 4] {
            fleet[replica].wait_for_sync(&fleet[0]);
        }
        start_slow_aof(&fleet[incomplete], 10_000);
        let offset = format!("replication-offset, {},", fleet[0].info("master_repl_offset"));
        wait_until("the primary knows its replicas' offsets", || {
            fleet[0].run("CLUSTER SHARDS").text().matches(&offset).count() == 3
        });
        fleet[0].signal(signal);
        assert_eq!(await_leader(&fleet, [3, 4]), 7 - incomplete);
    }
}

#[test]
fn a_primary_that_is_frozen_in_the_middle_of_a_turn_and_replaced_acknowledges_none_of_it() {
    for threads in ["1", "3"] {
        let options = ["--safe-restart", "yes", "--busy-reply-threshold", "400", "--io-threads", threads];
        let fleet = shard_of_three(Path::new(NODE), &[QUICK, &options].concat());
        let script =
            "redis.call('SET', KEYS[1], 1) local stop = os.clock() + 1.5 while os.clock() < stop do end return 1";
        let mut client = fleet[0].client();
        client.send_args(&["EVAL", script, "1", "{b}lost"]).unwrap();
        wait_until("the script runs", || fleet[0].run("PING").is_error());
        fleet[0].signal(Signal::STOP);
        await_leader(&fleet, [3, 4]);
        fleet[0].signal(Signal::CONT);
        let reply = client.receive();
        assert!(reply.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::UnexpectedEof), "{reply:?}");
    }
}

#[test]
fn a_reply_that_was_still_unsent_when_its_primary_froze_is_dropped_with_the_write() {
    const READS: usize = 32;
    for threads in ["1", "3"] {
        let fleet =
            shard_of_three(Path::new(NODE), &[QUICK, &["--safe-restart", "yes", "--io-threads", threads]].concat());
        cut_off(&fleet[3]);
        cut_off(&fleet[4]);
        assert_eq!(fleet[0].run("SETRANGE {b}large 1000000 x"), "1000001");
        // The socket has no room for these, so the reply to the write waits behind them.
        let mut client = fleet[0].client();
        for line in ["GET {b}large"; READS].into_iter().chain(["SET {b}lost 1"]) {
            client.send(line).unwrap();
        }
        wait_until("the write has run", || fleet[0].run("EXISTS {b}lost") == "1");
        fleet[0].signal(Signal::STOP);
        wait_until("a replica leads", || is_primary(&fleet[3]) || is_primary(&fleet[4]));
        fleet[0].signal(Signal::CONT);
        assert!((0..=READS).any(|_| client.receive().is_err()));
    }
}

#[test]
fn a_primary_that_stood_still_and_was_not_replaced_answers_though_its_replica_is_gone() {
    let mut fleet = Fleet::start(3, 1, &[SAFE, QUICK].concat());
    fleet[3].signal(Signal::STOP);
    assert_eq!(fleet[0].client().run_all(["SET b 1", "DEBUG SLEEP 2"]), ["OK", "OK"]);
    fleet[3].kill();
    wait_until("it serves", || fleet[0].run("GET b") == "1");
}
