//! Memory that waits for a reader: it is not taken for data, and it has a limit.

use std::ops::Range;

use keyfleet_testkit::{Client, Server, Signal, wait_until};

use crate::node;
use crate::workload::digest;

const KEYS: usize = 40_000;
const STOPPED_SNAPSHOTS: &str = "CONFIG SET rdb-key-save-delay 600000000";
const RUNNING_SNAPSHOTS: &str = "CONFIG SET rdb-key-save-delay 0";

/// A node whose 40 MB of keys fill its `maxmemory`, but for a little room for clients.
fn full(policy: &str, options: &[&str]) -> Server {
    let server = node(&[&["--maxmemory-policy", policy, "--rdbcompression", "no"], options].concat());
    assert_eq!(server.run(&format!("DEBUG POPULATE {KEYS} key 900")), "OK");
    set_maxmemory(&server);
    server
}

fn set_maxmemory(server: &Server) {
    assert_eq!(server.run(&format!("CONFIG SET maxmemory {}", server.number("used_memory") + 300_000)), "OK");
}

#[track_caller]
fn write(server: &Server, prefix: &str, numbers: Range<usize>) {
    let (mut client, value) = (server.client(), "v".repeat(900));
    for batch in Vec::from_iter(numbers).chunks(20) {
        let replies = client.run_all(batch.iter().map(|number| format!("SET {prefix}:{number} {value}")));
        assert!(replies.iter().all(|reply| *reply == "OK"), "{replies:?}");
    }
}

/// Asks for a full sync, and reads none of it.
fn stopped_replica(server: &Server) -> Client {
    let mut replica = server.client();
    assert_eq!(replica.run("REPLCONF capa eof"), "OK");
    replica.send("PSYNC ? -1").unwrap();
    wait_until("the sync has begun", || server.info("slave0").contains("send_bulk"));
    replica
}

fn finish_the_save(server: &Server) -> String {
    assert_eq!(server.run(RUNNING_SNAPSHOTS), "OK");
    wait_until("the save has ended", || server.info("rdb_bgsave_in_progress") == "0");
    server.info("rdb_last_bgsave_status")
}

#[test]
fn a_replica_that_stops_reading_its_sync_costs_a_full_cache_no_keys() {
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random"] {
        let server = full(policy, &[]);
        let _replica = stopped_replica(&server);
        write(&server, "new", 0..5500);
        assert!(server.number("evicted_keys") <= 5500, "{policy}: {}", server.info("evicted_keys"));
        assert!(server.number("mem_snapshot_buffers") > 2_000_000);
    }
}

#[test]
fn stopped_replicas_share_one_copy_of_the_writes_and_all_catch_up() {
    let primary = node(&["--repl-backlog-size", "1mb", "--repl-diskless-sync-delay", "0"]);
    let replicas = [(); 3].map(|()| node(&[]));
    for replica in &replicas {
        replica.follow(&primary);
    }
    write(&primary, "key", 0..100);
    assert_eq!(primary.run("WAIT 3 0"), "3");
    let used_before = primary.number("used_memory");
    let offset_before = primary.number("master_repl_offset");
    for round in 0..500 {
        // The first is further behind than the others by more than their sockets hold.
        match round {
            0 => replicas[0].signal(Signal::STOP),
            200 => replicas[1..].iter().for_each(|replica| replica.signal(Signal::STOP)),
            _ => {}
        }
        write(&primary, "key", 0..100);
    }
    let written = primary.number("master_repl_offset") - offset_before;
    let held = primary.number("used_memory") - used_before;
    assert!(written > 45_000_000 && (written / 2..written * 11 / 10).contains(&held), "{held} of {written}");
    assert!(primary.number("mem_total_replication_buffers").abs_diff(held) < held / 10);

    // The last comes back on a new link, and resumes from what the log keeps for the first.
    let links = primary.run("CLIENT LIST TYPE replica").text();
    let last_id = links.lines().last().unwrap().split([' ', '=']).nth(1).unwrap();
    assert_eq!(primary.run(&format!("CLIENT KILL ID {last_id}")), "1");
    replicas[2].signal(Signal::CONT);
    wait_until("it has resumed", || primary.info("sync_partial_ok") == "1");
    replicas.iter().for_each(|replica| replica.signal(Signal::CONT));
    replicas.iter().for_each(|replica| replica.wait_for_sync(&primary));
    assert_eq!(primary.info("sync_full"), "3");
    wait_until("the log has shrunk", || primary.number("mem_total_replication_buffers") < 1_500_000);
}

#[test]
fn overwrites_during_a_save_and_a_rewrite_get_no_oom_error() {
    let server = full("noeviction", &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"]);
    assert!(!server.client().run_all([STOPPED_SNAPSHOTS, "BGREWRITEAOF"])[1].is_error());
    wait_until("the rewrite has begun", || server.info("aof_rewrite_scheduled") == "0");
    assert!(!server.run("BGSAVE").is_error());
    write(&server, "key", 0..8000);
    assert_eq!(finish_the_save(&server), "ok");
}

#[test]
fn a_large_value_that_only_a_save_holds_is_not_counted() {
    for removal in ["DEL large", "SET large small", "LTRIM large 0 0", "FLUSHDB"] {
        let server = full("noeviction", &[]);
        let mut client = server.client();
        client.run_all(["CONFIG SET maxmemory 0", "SELECT 1"]);
        client.run_all((0..1000).map(|_| format!("RPUSH large {}", "e".repeat(8000))));
        client.run("PING");
        drop(client);
        wait_until("its buffers are free", || server.info("connected_clients") == "1");
        set_maxmemory(&server);
        assert!(!server.client().run_all([STOPPED_SNAPSHOTS, "BGSAVE", "SELECT 1", removal])[3].is_error());
        write(&server, "new", 0..6000);
        assert_eq!(finish_the_save(&server), "ok", "{removal}");
    }
}

#[test]
fn past_the_limit_a_sync_is_given_up_and_the_data_stays() {
    let server = full("allkeys-lru", &["--snapshot-buffer-limit", "4mb"]);
    assert_eq!(server.number("snapshot_buffer_limit"), 4 << 20);
    let _replica = stopped_replica(&server);
    write(&server, "key", 0..20_000);
    assert_eq!([server.info("connected_slaves"), server.info("buffer_limit_overflows")], ["0", "1"]);
    wait_until("the log names the cause", || server.log().contains("snapshot-buffer-limit"));
    wait_until("the memory is free", || server.number("mem_not_counted_for_evict") < 2_000_000);
    assert_eq!(server.run("DBSIZE").integer(), KEYS as i64);
}

#[test]
fn by_default_a_stopped_save_holds_at_most_a_tenth_of_the_data_and_16_mb() {
    let server = full("noeviction", &["--save", "3600 1"]);
    let before = server.number("used_memory");
    server.client().run_all([STOPPED_SNAPSHOTS, "BGSAVE"]);
    for start in (0..KEYS).step_by(1000) {
        write(&server, "key", start..start + 1000);
        assert!(server.number("used_memory") <= before + before / 10 + (19 << 20));
    }
    // The last save's status says nothing here: a save that was given up is tried again five seconds later.
    assert!(server.number("buffer_limit_overflows") > 0);
    assert_eq!(server.run("SET key:0 x"), "OK");
}

#[test]
fn writes_keep_the_pace_of_a_slow_save_so_that_its_retry_ends_within_the_limit() {
    let server = node(&["--snapshot-buffer-limit", "2mb"]);
    assert_eq!(server.run("DEBUG POPULATE 6000 key 900"), "OK");
    let before = server.number("used_memory");
    for (delay, outcome) in [("600000000", "err"), ("300", "ok")] {
        server.client().run_all([&format!("CONFIG SET rdb-key-save-delay {delay}"), "BGSAVE"]);
        for start in (0..6000).step_by(500) {
            write(&server, "key", start..start + 500);
            assert!(server.number("used_memory") < before + (4 << 20));
        }
        assert_eq!(finish_the_save(&server), outcome);
    }
    assert!(server.number("buffer_limit_waits") > 0);
}

#[test]
fn replacing_one_value_that_is_larger_than_the_limit_does_not_end_a_save() {
    let server = node(&["--snapshot-buffer-limit", "3mb"]);
    let mut client = server.client();
    let value = vec![7; 8 << 20];
    assert_eq!(client.run("DEBUG POPULATE 2000"), "OK");
    assert_eq!(client.call(&[&b"SET"[..], b"large", &value]), "OK");
    client.run_all(["CONFIG SET rdb-key-save-delay 2000", "BGSAVE"]);
    assert_eq!(client.call(&[&b"SET"[..], b"large", &value]), "OK");
    assert_eq!(finish_the_save(&server), "ok");
}

#[test]
fn with_no_writes_a_save_ends_under_any_limit() {
    let server = node(&["--snapshot-buffer-limit", "1", "--rdb-key-save-delay", "-100"]);
    assert_eq!(server.client().run_all(["DEBUG POPULATE 20000 key 100", "SAVE"]), ["OK", "OK"]);
}

#[test]
fn a_string_that_grows_by_zeros_counts_at_its_full_size() {
    let server = node(&[]);
    assert_eq!(server.client().run_all(["SETRANGE string 100000 x", "SETBIT string 160000000 1"]), ["100001", "0"]);
    assert!(server.number("used_memory") > 20_000_000);
}

#[test]
fn copies_of_a_string_that_have_been_changed_count_as_data() {
    let server = node(&["--maxmemory", "30mb"]);
    let mut client = server.client();
    let value = vec![7; 4 << 20];
    assert_eq!(client.call(&[&b"SET"[..], b"original", &value]), "OK");
    for copy in (0..20).map(|index| format!("copy{index}")) {
        client.run(&format!("COPY original {copy}"));
        client.call(&[b"SETRANGE", copy.as_bytes(), b"20000", &value[20_000..]]);
    }
    assert!(server.number("used_memory") < 40 << 20);
}

#[test]
fn a_large_set_needs_little_more_than_its_size_on_a_primary_a_replica_and_at_a_restart() {
    const SIZE: usize = 128 << 20;
    let options = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"];
    let (mut primary, replica) = (node(&options), node(&options));
    replica.follow(&primary);
    // An unoptimised program is large by itself.
    let idle_bytes = primary.peak_bytes();
    let mut value = vec![7; SIZE];
    value[SIZE - 3..].copy_from_slice(b"end");
    let mut client = primary.client();
    assert_eq!(client.call(&[&b"SET"[..], b"large", &value]), "OK");
    assert_eq!(client.run("WAIT 1 0"), "1");
    let check = |server: &Server| {
        assert_eq!(server.run(&format!("GETRANGE large {} -1", SIZE - 3)), "end");
        assert!(server.peak_bytes() < idle_bytes + SIZE * 115 / 100, "{} MB", server.peak_bytes() >> 20);
    };
    check(&primary);
    check(&replica);
    primary.restart();
    check(&primary);
}

#[test]
fn large_arguments_reach_replicas_of_replicas_and_the_aof_whole_in_transactions_too() {
    let (mut primary, replica, last) = (node(&["--appendonly", "yes"]), node(&[]), node(&[]));
    replica.follow(&primary);
    last.follow(&replica);
    let [first, second] = [b'a', b'b'].map(|byte| vec![byte; 1 << 20]);
    let mut client = primary.client();
    client.run("SET gone 1 PX 1");
    std::thread::sleep(std::time::Duration::from_millis(3));
    let requests: [&[&[u8]]; 7] = [
        &[b"MSET", b"gone", &first, b"two", &second],
        &[b"SETRANGE", b"two", b"5", b"changed"],
        &[b"MULTI"],
        &[b"SET", b"three", &first, b"EX", b"1000"],
        &[b"RPUSH", b"list", &second, &first],
        &[b"EXEC"],
        &[b"EVAL", b"redis.call('SET', 'four', ARGV[1]) redis.call('INCR', 'n')", b"0", &second],
    ];
    requests.iter().for_each(|request| assert!(!client.call(request).is_error()));
    let expected = digest(&primary);
    last.wait_for_sync(&primary);
    primary.restart();
    assert_eq!([digest(&primary), digest(&last)], [expected.clone(), expected]);
}

#[test]
fn large_values_that_wait_for_a_replica_still_count_against_maxmemory() {
    let server = node(&["--maxmemory", "30mb"]);
    let replica = node(&[]);
    replica.follow(&server);
    replica.signal(Signal::STOP);
    let mut client = server.client();
    let value = vec![7; 2 << 20];
    let mut is_taken = |number: &u8| client.call(&[&b"SET"[..], &[*number], &value]) == "OK";
    let taken_count = (0..40).filter(&mut is_taken).count();
    assert!((8..=16).contains(&taken_count), "{taken_count}");
}
