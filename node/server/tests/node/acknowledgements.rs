//! What a reply promises under each `appendfsync`.

use std::time::Duration;

use keyfleet_testkit::{FaultyDisk, Port, Server, http, wait_until};

use crate::{NODE, node};

/// Time enough for a reply that should not come to come.
const A_WHILE: Duration = Duration::from_millis(300);
const STOPPED_SNAPSHOTS: &str = "CONFIG SET rdb-key-save-delay 600000000";
const RUNNING_SNAPSHOTS: &str = "CONFIG SET rdb-key-save-delay 0";

fn on_faulty_disk(policy: &str) -> (Server, FaultyDisk) {
    let mut server = Server::new(NODE, &["--appendonly", "yes", "--appendfsync", policy]);
    let disk = FaultyDisk::install(&mut server);
    server.restart();
    (server, disk)
}

/// A replica that has had a full sync, and whose first rewrite has stopped.
fn with_incomplete_aof(primary: &Server, options: &[&str]) -> Server {
    assert_eq!(primary.run("DEBUG POPULATE 2000"), "OK");
    let replica = node(&[&["--appendonly", "yes"], options].concat());
    assert_eq!(replica.run(STOPPED_SNAPSHOTS), "OK");
    replica.follow(primary);
    replica
}

#[test]
fn no_write_is_acknowledged_before_the_system_has_it() {
    for policy in ["everysec", "no"] {
        let (mut server, disk) = on_faulty_disk(policy);
        let mut writer = server.client();
        disk.stall_writes(".incr.aof");
        writer.send("INCR counter").unwrap();
        assert!(!writer.has_reply_within(A_WHILE), "{policy}");
        assert_eq!(server.run("PING"), "PONG");
        disk.resume_writes();
        assert_eq!(writer.receive().unwrap(), "1");
        server.restart();
        assert_eq!(server.run("GET counter"), "1");
    }
}

#[test]
fn a_primarys_stalled_disk_holds_its_writer_but_not_its_replica() {
    let (primary, disk) = on_faulty_disk("always");
    let replica = node(&[]);
    replica.follow(&primary);
    let mut writer = primary.client();
    disk.stall_writes(".incr.aof");
    writer.send("INCR counter").unwrap();
    wait_until("the replica has the write", || replica.run("GET counter") == "1");
    assert!(!writer.has_reply_within(A_WHILE));
    disk.resume_writes();
    assert_eq!(writer.receive().unwrap(), "1");
}

#[test]
fn a_replica_confirms_a_write_only_when_its_own_aof_has_it() {
    let primary = node(&[]);
    let (replica, disk) = on_faulty_disk("everysec");
    replica.follow(&primary);
    wait_until("its AOF is complete", || replica.info("aof_rewrite_in_progress") == "0");
    disk.stall_writes(".incr.aof");
    let mut writer = primary.client();
    assert_eq!(writer.run("INCR counter"), "1");
    assert_eq!(writer.run("WAIT 1 1500"), "0");
    disk.resume_writes();
    assert_eq!(writer.run("WAIT 1 0"), "1");
}

#[test]
fn a_shutdown_in_the_middle_of_a_script_leaves_none_of_it_in_the_aof() {
    let mut server = node(&["--appendonly", "yes", "--safe-restart", "yes", "--busy-reply-threshold", "10"]);
    assert_eq!(server.run("SET before 1"), "OK");
    let mut writer = server.client();
    writer.send_args(&["EVAL", "redis.call('SET', 'half', 1) while true do end", "0"]).unwrap();
    wait_until("the script is busy", || server.run("PING").text().starts_with("-BUSY"));
    _ = server.client().try_run("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    server.restart();
    assert_eq!(server.run("KEYS *"), "[before]");
}

#[test]
fn under_everysec_a_kill_loses_no_acknowledged_write() {
    let mut server = node(&["--appendonly", "yes", "--appendfsync", "everysec"]);
    for _ in 0..30 {
        let acknowledged = server.client().run_all(["INCR counter"; 200]).pop().unwrap();
        server.restart();
        assert_eq!(server.run("GET counter").text(), acknowledged.text());
    }
}

#[test]
fn after_a_full_sync_writes_wait_until_a_restart_would_find_them() {
    for policy in ["always", "everysec"] {
        let primary = node(&[]);
        let mut server = with_incomplete_aof(&primary, &["--appendfsync", policy]);
        let mut writer = server.client();
        writer.send("REPLICAOF NO ONE").and_then(|()| writer.send("SET new 1")).unwrap();
        assert_eq!(writer.receive().unwrap(), "OK");
        assert!(!writer.has_reply_within(A_WHILE), "{policy}");
        assert_eq!(server.run("GET key:7"), "value:7");
        assert_eq!(server.run(RUNNING_SNAPSHOTS), "OK");
        assert_eq!(writer.receive().unwrap(), "OK");
        server.restart();
        assert_eq!(server.run("DBSIZE"), "2001");
    }
}

#[test]
fn a_node_is_not_ready_until_its_aof_is_complete_but_it_follows_its_primary() {
    let (primary, port) = (node(&[]), Port::claim());
    let replica = with_incomplete_aof(&primary, &["--http-port", &port.number.to_string()]);
    assert_eq!(primary.client().run_all(["SET new 1", "WAIT 1 0"]), ["OK", "1"]);
    assert!(http(port.number, "GET /readyz").unwrap().contains("the first snapshot of its AOF"));
    assert_eq!(replica.run(RUNNING_SNAPSHOTS), "OK");
    wait_until("it is ready", || http(port.number, "GET /readyz").unwrap().contains("200 OK"));
}

#[test]
fn an_aof_that_is_turned_on_under_always_holds_writes_from_that_moment() {
    let server = node(&["--appendfsync", "always"]);
    let mut writer = server.client();
    assert_eq!(writer.run_all(["SET old 1", STOPPED_SNAPSHOTS]), ["OK", "OK"]);
    writer.send("CONFIG SET appendonly yes").and_then(|()| writer.send("SET new 1")).unwrap();
    assert_eq!(writer.receive().unwrap(), "OK");
    assert!(!writer.has_reply_within(A_WHILE));
    assert_eq!(server.run(RUNNING_SNAPSHOTS), "OK");
    assert_eq!(writer.receive().unwrap(), "OK");
}

#[test]
fn writes_are_refused_while_the_first_snapshot_cannot_be_written() {
    let server = node(&["--appendfsync", "always"]);
    assert_eq!(server.run("DEBUG POPULATE 2000"), "OK");
    server.limit_file_size(Some(10_000));
    let replies = server.client().run_all(["CONFIG SET appendonly yes", "SET new 1"]);
    assert!(replies[1].text().starts_with("-MISCONF"), "{replies:?}");
    server.limit_file_size(None);
    wait_until("writes are taken again", || server.run("SET new 1") == "OK");
}

#[test]
fn a_failed_fsync_stands_until_its_file_has_left_the_manifest() {
    let (server, disk) = on_faulty_disk("everysec");
    let manifest = || std::fs::read_to_string(server.path("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert!(
        !server.client().run_all(["SET old 1", "CONFIG SET rdb-key-save-delay 3000000", "BGREWRITEAOF"])[2].is_error()
    );
    wait_until("the rewrite has begun a file", || manifest().contains("aof.2.incr"));
    disk.fail_next_sync();
    assert_eq!(server.run("SET new 1"), "OK");
    wait_until("writes are refused", || server.run("SET new 2").text().starts_with("-MISCONF"));
    assert_eq!(server.run(RUNNING_SNAPSHOTS), "OK");
    wait_until("writes are taken again", || server.run("SET new 3") == "OK");
    assert!(!manifest().contains("aof.2.incr"), "{}", manifest());
}

#[test]
fn a_failed_fsync_is_remembered_across_a_restart() {
    let (mut server, disk) = on_faulty_disk("everysec");
    let marker = server.path("appendonlydir/appendonly.aof.1.incr.aof.fsync-failed");
    assert_eq!(server.client().run_all(["SET old 1", STOPPED_SNAPSHOTS]), ["OK", "OK"]);
    disk.fail_next_sync();
    wait_until("writes are refused", || server.run("SET new 2").text().starts_with("-MISCONF"));
    assert!(marker.exists());
    server.restart();
    wait_until("writes are taken again", || server.run("SET new 3") == "OK");
    assert!(!marker.exists() && !server.path("appendonlydir/appendonly.aof.1.incr.aof").exists());
    assert_eq!(server.run("GET old"), "1");
}

#[test]
fn under_always_a_write_whose_fsync_failed_is_acknowledged_only_after_a_rewrite() {
    let (mut server, disk) = on_faulty_disk("always");
    disk.fail_next_sync();
    assert_eq!(server.run("SET key 1"), "OK");
    assert!(
        !std::fs::read_to_string(server.path("appendonlydir/appendonly.aof.manifest")).unwrap().contains("aof.1.incr")
    );
    server.restart();
    assert_eq!(server.run("GET key"), "1");
}

#[test]
fn effects_that_name_a_renamed_command_still_load() {
    let mut server = node(&["--appendonly", "yes", "--rename-command", "PEXPIREAT", ""]);
    assert_eq!(server.client().run_all(["SET key 1", "EXPIRE key 1000"]), ["OK", "1"]);
    server.restart();
    assert!(server.run("TTL key").integer() > 0);
    assert!(server.run("PEXPIREAT key 1").is_error());
}

#[test]
fn a_replica_whose_aof_takes_no_writes_does_not_count_as_a_good_one() {
    let primary = node(&["--min-replicas-max-lag", "1"]);
    let (replica, disk) = on_faulty_disk("everysec");
    replica.follow(&primary);
    wait_until("its AOF is complete", || replica.info("aof_rewrite_in_progress") == "0");
    assert_eq!(primary.run("CONFIG SET min-replicas-to-write 1"), "OK");
    disk.stall_writes(".incr.aof");
    wait_until("writes are refused", || primary.run("INCR counter").text().starts_with("-NOREPLICAS"));
    disk.resume_writes();
    wait_until("writes are taken", || !primary.run("INCR counter").is_error());
}

#[test]
fn a_shutdown_starts_no_work_on_the_files_that_it_has_closed() {
    let mut server = node(&["--appendonly", "yes"]);
    assert_eq!(server.run("SET key 1"), "OK");
    _ = server.client().try_run("SHUTDOWN");
    assert!(server.wait_for_exit().success());
    let log = server.log();
    assert!(!log.split_once("User requested shutdown").unwrap().1.contains("rewriting"), "{log}");
}
