//! Which server leads next, and what a primary that has been replaced may acknowledge.

use std::path::Path;

use keyfleet_testkit::{Server, Signal, peers, released_node, wait_until};

use crate::NODE;
use crate::deployment::Deployment;

const GUARDED_SENTINEL: &str = "deployment-id ours\nsafe-restart yes\nfast-failover yes\n";
const GUARDS: &[&str] = &["--deployment-id", "ours", "--safe-restart", "yes", "--shutdown-handover", "yes"];
const DURABLE: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

/// One sentinel is enough for choosing.
fn guarded(count: usize, options: &[&str]) -> Deployment {
    let servers = (0..count).map(|_| Server::start(NODE, &[GUARDS, options].concat())).collect();
    Deployment::start(servers, &[Path::new(NODE)], GUARDED_SENTINEL)
}

/// Sentinels close a server's clients when they give it a role.
fn run(server: &Server, line: &str) -> String {
    let mut reply = None;
    wait_until("the server answers", || {
        reply = server.client().try_run(line).ok();
        reply.is_some()
    });
    reply.unwrap().text()
}

fn await_info(server: &Server, text: &str) {
    wait_until(text, || run(server, "INFO").contains(text));
}

fn offset(server: &Server) -> u64 {
    server.info("master_repl_offset").parse().unwrap()
}

fn configure(server: &Server, setting: &str) {
    assert_eq!(run(server, &format!("CONFIG SET {setting}")), "OK");
}

/// Keeps a replica from syncing with anyone, until its `masterauth` is empty again.
fn cut_off(replica: &Server) {
    configure(replica, "masterauth wrong");
    replica.run("CLIENT KILL TYPE master");
}

fn set_down_after(deployment: &Deployment, ms: u32) {
    assert_eq!(deployment.sentinels[0].run(&format!("SENTINEL SET mymaster down-after-milliseconds {ms}")), "OK");
}

/// Turns the AOF on, with a first rewrite that takes this long for each key.
fn start_slow_aof(replica: &Server, key_delay_ms: u32) {
    configure(replica, &format!("rdb-key-save-delay {} appendonly yes", key_delay_ms * 1000));
    wait_until("the rewrite runs", || replica.info("aof_current_rewrite_time_sec") != "-1");
}

fn restart_all(deployment: &mut Deployment) {
    deployment.sentinels.iter_mut().chain(&mut deployment.servers).for_each(Server::kill);
    deployment.servers.iter_mut().chain(&mut deployment.sentinels).for_each(Server::restart);
}

#[test]
fn writes_that_were_made_without_a_backlog_outrank_a_stale_replica() {
    let mut deployment = guarded(2, &[DURABLE, &["--repl-backlog-ttl", "1"]].concat());
    assert!(deployment.servers[1].stop().success());
    let primary = &deployment.servers[0];
    await_info(primary, "repl_backlog_active:0");
    assert_eq!(primary.run("SET new 1"), "OK");
    assert!(!primary.run("BGREWRITEAOF").is_error());
    await_info(primary, "aof_rewrite_in_progress:0");
    restart_all(&mut deployment);
    assert_eq!(deployment.wait_until_whole(), 0);
    deployment.assert_everywhere("new");
}

/// Server 0 takes a large write alone and is replaced. Its successor takes one that the third server
/// confirms. Server 0 then follows, but does not finish its sync. Returns the successor and the third.
fn diverge(deployment: &Deployment) -> (usize, usize) {
    let servers = &deployment.servers;
    servers[1..].iter().for_each(cut_off);
    assert_eq!(servers[0].run(&format!("SET unseen {}", "x".repeat(1_000_000))), "OK");
    servers[0].signal(Signal::STOP);
    servers[1..].iter().for_each(|replica| configure(replica, "masterauth ''"));
    let successor = deployment.wait_for_successor(0);
    let sibling = 3 - successor;
    await_info(&servers[sibling], &format!("master_port:{}\r\nmaster_link_status:up", servers[successor].port));
    configure(&servers[successor], "rdb-key-save-delay 100000000");
    assert_eq!(servers[successor].client().run_all(["SET confirmed 1", "WAIT 1 0"]), ["OK", "1"]);
    servers[0].signal(Signal::CONT);
    await_info(&servers[0], "master_sync_in_progress:1");
    (successor, sibling)
}

#[test]
fn a_deposed_primary_with_a_greater_offset_loses_to_the_replica_that_has_a_confirmed_write() {
    let servers = (0..3).map(|_| Server::start(NODE, &[])).collect();
    let mut deployment = Deployment::start(servers, &[Path::new(NODE)], "fast-failover yes\n");
    let (successor, sibling) = diverge(&deployment);
    deployment.servers[successor].kill();
    assert_eq!(deployment.wait_for_successor(successor), sibling);
    assert_eq!(run(&deployment.servers[sibling], "GET confirmed"), "1");
}

#[test]
fn the_newer_history_wins_after_a_cold_start_too() {
    let mut deployment = guarded(3, DURABLE);
    diverge(&deployment);
    restart_all(&mut deployment);
    assert_ne!(deployment.wait_until_whole(), 0);
    deployment.assert_everywhere("confirmed");
}

#[test]
fn a_promotion_without_a_write_does_not_outrank_a_copy_with_more_data() {
    let mut deployment = guarded(3, DURABLE);
    cut_off(&deployment.servers[1]);
    cut_off(&deployment.servers[2]);
    assert_eq!(deployment.servers[0].run("SET more 1"), "OK");
    let longest = offset(&deployment.servers[0]);
    deployment.servers[0].kill();
    deployment.servers[1..].iter().for_each(|replica| configure(replica, "masterauth ''"));
    let successor = &deployment.servers[deployment.wait_for_successor(0)];
    await_info(successor, "state=online");
    // Messages pass through the stream, as the sentinels' hellos do.
    assert_eq!(run(successor, &format!("PUBLISH news {}", "x".repeat(100_000))), "0");
    assert!(offset(successor) > longest);
    assert!(!successor.run("BGREWRITEAOF").is_error());
    await_info(successor, "aof_rewrite_in_progress:0");
    restart_all(&mut deployment);
    assert_eq!(deployment.wait_until_whole(), 0);
    deployment.assert_everywhere("more");
}

#[test]
fn a_replica_that_led_unasked_and_was_put_back_does_not_outrank_the_primarys_later_writes() {
    let mut deployment = guarded(2, DURABLE);
    let [primary, stray] = &deployment.servers[..] else { unreachable!() };
    let first_id = primary.info("master_replid");
    configure(stray, "masterauth wrong");
    assert_eq!(stray.client().run_all(["REPLICAOF NO ONE", "SET stray 1"]), ["OK", "OK"]);
    await_info(stray, "role:slave");
    await_info(primary, &format!("master_replid2:{first_id}"));
    assert_eq!(primary.run("SET new 1"), "OK");
    restart_all(&mut deployment);
    assert_eq!(deployment.wait_until_whole(), 0);
    deployment.assert_everywhere("new");
}

#[test]
fn other_servers_resume_from_our_ids_and_load_our_files() {
    for program in peers().into_iter().chain(released_node()) {
        let mut ours = Server::start(NODE, &[&["--safe-restart", "yes"], DURABLE].concat());
        let mut theirs = Server::start(program, &[]);
        theirs.follow(&ours);
        assert_eq!(ours.client().run_all(["SET key 1", "WAIT 1 0"]), ["OK", "1"]);
        // That has put a request for acknowledgements in the stream, and the files must reach as far.
        assert!(ours.stop().success());
        // It begins a term without a write, which its files must record beside the id.
        ours.restart();
        theirs.wait_for_sync(&ours);
        assert_eq!(["sync_full", "sync_partial_ok"].map(|name| ours.info(name)), ["0", "1"]);
        assert_eq!(ours.run("SAVE"), "OK");
        let position = ours.info("data_position");
        assert!(ours.stop().success());
        ours.restart();
        assert_eq!(ours.info("data_position"), position);
        assert!(ours.stop().success());

        theirs.kill();
        for name in ["dump.rdb", "appendonlydir"] {
            std::fs::rename(ours.path(name), theirs.path(name)).unwrap();
        }
        for appendonly in ["no", "yes"] {
            theirs.args = vec!["--appendonly".into(), appendonly.into()];
            theirs.restart();
            assert_eq!(theirs.run("GET key"), "1");
        }
    }
}

#[test]
fn a_server_that_is_told_of_a_term_leads_in_a_greater_one() {
    let server = Server::start(NODE, GUARDS);
    for bad in ["-1", "9223372036854775807", "soon"] {
        assert!(server.run(&format!("REPLCONF term {bad}")).is_error());
    }
    let replies = server.client().run_all(["REPLCONF term 1000000000000", "REPLICAOF NO ONE", "SET key 1"]);
    assert_eq!(replies, ["OK"; 3]);
    assert_eq!(server.info("data_position"), "version=1,term=1000000000001,offset=1");
}

#[test]
fn a_planned_handover_waits_until_the_only_replica_has_completed_its_aof() {
    for is_shutdown in [true, false] {
        let deployment = guarded(2, &[]);
        let [primary, replica] = &deployment.servers[..] else { unreachable!() };
        start_slow_aof(replica, 2000);
        // The replica's answer to this says how its AOF stands.
        assert_eq!(primary.client().run_all(["SET new 1", "WAIT 1 0"]), ["OK", "1"]);
        if is_shutdown {
            primary.signal(Signal::TERM);
        } else {
            assert_eq!(primary.run("FAILOVER"), "OK");
        }
        await_info(replica, "role:master");
        assert!(run(replica, "INFO").contains("aof_rewrite_in_progress:0"));
    }
}

#[test]
fn a_primary_that_shuts_down_is_followed_by_the_replica_with_a_complete_aof() {
    let deployment = guarded(3, &[]);
    configure(&deployment.servers[1], "replica-priority 1");
    start_slow_aof(&deployment.servers[1], 1_000_000);
    deployment.servers[0].signal(Signal::TERM);
    assert_eq!(deployment.wait_for_successor(0), 2);
}

#[test]
fn a_primary_that_is_replaced_during_a_script_does_not_acknowledge_it() {
    for threads in ["1", "3"] {
        // It stands still for less than its isolation-timeout.
        let deployment =
            guarded(3, &["--isolation-timeout", "600000", "--busy-reply-threshold", "400", "--io-threads", threads]);
        let script =
            "redis.call('SET', KEYS[1], 1) local stop = os.clock() + 1.5 while os.clock() < stop do end return 1";
        let primary = &deployment.servers[0];
        let mut client = primary.client();
        client.send_args(&["EVAL", script, "1", "lost"]).unwrap();
        wait_until("the script runs", || primary.run("PING").is_error());
        // This makes the script last for as long as the failover takes.
        primary.signal(Signal::STOP);
        deployment.wait_for_successor(0);
        primary.signal(Signal::CONT);
        let reply = client.receive();
        assert!(reply.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::UnexpectedEof), "{reply:?}");
    }
}

#[test]
fn a_primary_that_stood_still_and_was_not_replaced_answers() {
    // With its replicas, with one that has stopped, and alone for longer than its isolation-timeout.
    for (count, is_replica_stopped, seconds) in [(3, false, 1), (2, true, 1), (1, false, 3)] {
        let deployment = guarded(count, &["--isolation-timeout", "2500", "--io-threads", "2"]);
        set_down_after(&deployment, 3_600_000);
        if is_replica_stopped {
            deployment.servers[1].signal(Signal::STOP);
        }
        let replies = deployment.servers[0].client().run_all(["SET new 1", &format!("DEBUG SLEEP {seconds}")]);
        assert_eq!(replies, ["OK", "OK"]);
    }
}
