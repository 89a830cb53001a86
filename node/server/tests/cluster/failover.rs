//! Primaries that die, restart and leave.

use keyfleet_testkit::{Port, Signal, wait_until};

use crate::fleet::{Fleet, KEYS, SAFE, id, is_primary};
use crate::load::Load;

/// So long that a test which waited for it would fail.
const NO_TIMEOUT: [&str; 2] = ["--cluster-node-timeout", "600000"];

#[test]
fn a_killed_primary_that_restarts_empty_before_anyone_misses_it_loses_no_key() {
    let mut fleet = Fleet::start(3, 1, &[&["--safe-restart", "yes"], &NO_TIMEOUT[..]].concat());
    fleet.fill(0, KEYS[0], 1000);
    fleet[3].wait_for_sync(&fleet[0]);
    for (old, new) in [(0, 3), (3, 0)] {
        _ = std::fs::remove_file(fleet[old].path("dump.rdb"));
        fleet[old].restart();
        assert!(fleet[old].run("GET {b}1").is_error());
        fleet.await_swap(old, new);
        assert_eq!((fleet.key_count(old), fleet.key_count(new)), (1000, 1000));
    }
}

#[test]
fn when_every_node_restarts_the_copy_with_the_newest_file_leads() {
    let mut fleet = Fleet::start(3, 1, SAFE);
    for (primary, stale, fresh) in [(0, 0, 3), (1, 4, 1)] {
        fleet.fill(primary, KEYS[primary], 10);
        fleet[primary + 3].wait_for_sync(&fleet[primary]);
        assert_eq!(fleet[stale].run("SAVE"), "OK");
        fleet.fill(primary, KEYS[primary], 20);
        fleet[primary + 3].wait_for_sync(&fleet[primary]);
        assert_eq!(fleet[fresh].run("SAVE"), "OK");
    }
    // Stopped first, so that none sees the others die.
    fleet.0.iter().for_each(|server| server.signal(Signal::STOP));
    fleet.0.iter_mut().for_each(|server| server.kill());
    fleet.0.iter_mut().for_each(|server| server.restart());
    fleet.await_swap(0, 3);
    fleet.await_swap(4, 1);
    assert_eq!([0, 3, 1, 4].map(|index| fleet.key_count(index)), [20; 4]);
}

#[test]
fn a_wiped_node_at_its_primarys_address_does_not_empty_a_replica() {
    let mut fleet = Fleet::start(3, 1, &[SAFE, &["--cluster-replica-no-failover", "yes"]].concat());
    fleet.fill(0, KEYS[0], 100);
    fleet[3].wait_for_sync(&fleet[0]);
    fleet[0].kill();
    std::fs::remove_file(fleet[0].path("nodes.conf")).unwrap();
    fleet[0].restart();
    assert_eq!(fleet[0].run(&format!("CLUSTER MEET 127.0.0.1 {}", fleet[3].port)), "OK");
    wait_until("the replica has noticed", || fleet[3].run("CLUSTER NODES").text().contains("noaddr"));
    assert_eq!(fleet[3].run("CLUSTER FAILOVER FORCE"), "OK");
    wait_until("the replica leads", || is_primary(&fleet[3]));
    assert_eq!(fleet.key_count(3), 100);
}

#[test]
fn fast_failover_does_not_wait_for_the_node_timeout() {
    let mut fleet = Fleet::start(3, 1, &[SAFE, &NO_TIMEOUT].concat());
    fleet[0].kill();
    wait_until("the replica takes writes", || fleet[3].run("SET b 1") == "OK");
}

#[test]
fn a_frozen_primary_is_replaced_after_the_timeout_and_takes_no_write_when_it_thaws() {
    let fleet = Fleet::start(3, 1, &["--cluster-node-timeout", "1500", "--safe-restart", "yes"]);
    let mut stale = fleet[0].client();
    stale.run("PING");
    fleet[0].signal(Signal::STOP);
    wait_until("the replica takes writes", || fleet[3].run("SET b 1") == "OK");
    stale.send("SET {b}lost 1").unwrap();
    fleet[0].signal(Signal::CONT);
    assert!(stale.receive().unwrap().is_error());
    fleet.await_swap(0, 3);
    assert_eq!(fleet.key_count(0), 1);
}

#[test]
fn fifty_handovers_under_load_lose_no_write() {
    let mut fleet = Fleet::start(3, 1, &[SAFE, &NO_TIMEOUT].concat());
    let load = Load::start(fleet.ports());
    for round in 0..50 {
        let shard = round % 3;
        let (old, new) = if is_primary(&fleet[shard]) { (shard, shard + 3) } else { (shard + 3, shard) };
        assert!(fleet[old].stop().success());
        assert!(is_primary(&fleet[new]));
        fleet[old].restart();
        let listed = format!("{}, port", id(&fleet[old]));
        wait_until("it is back in sync", || {
            let shards = fleet[new].run("CLUSTER SHARDS").text();
            fleet[old].info("master_link_status") == "up" && shards.contains(&listed) && !shards.contains("loading")
        });
        fleet.agree();
    }
    assert!(!load.finish().contains("-CLUSTERDOWN"));
}

#[test]
fn a_handover_that_cannot_be_won_does_not_keep_a_node_from_stopping() {
    let mut fleet = Fleet::start(1, 1, SAFE);
    fleet[1].signal(Signal::STOP);
    assert_eq!(fleet[0].run("CONFIG SET shutdown-timeout 0"), "OK");
    assert!(fleet[0].stop().success());
}

#[test]
fn nodes_that_all_move_find_each_other_by_hostname() {
    let mut fleet = Fleet::start(3, 0, &[SAFE, &["--cluster-announce-hostname", "localhost"]].concat());
    fleet.0.iter().for_each(|server| assert_eq!(server.run("CLUSTER SAVECONFIG"), "OK"));
    fleet.0.iter().for_each(|server| server.signal(Signal::STOP));
    for server in &mut fleet.0 {
        server.kill();
        let path = server.path("nodes.conf");
        std::fs::write(&path, std::fs::read_to_string(&path).unwrap().replace("127.0.0.1", "127.0.0.9")).unwrap();
    }
    fleet.0.iter_mut().for_each(|server| server.restart());
    fleet.agree();
    assert!(!fleet[0].run("CLUSTER NODES").text().contains("127.0.0.9"));
}

#[test]
fn a_restarted_primary_is_not_ready_until_it_has_heard_from_its_replica() {
    let http = Port::claim();
    let mut fleet = Fleet::start(1, 1, &[SAFE, &NO_TIMEOUT].concat());
    let is_ready = || {
        use std::io::{Read, Write};
        let (mut stream, mut status) = (std::net::TcpStream::connect(("127.0.0.1", http.number)).unwrap(), [0; 12]);
        stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
        stream.read_exact(&mut status).unwrap();
        status.ends_with(b"200")
    };
    assert_eq!(fleet[0].run("CLUSTER SAVECONFIG"), "OK");
    fleet[1].signal(Signal::STOP);
    fleet[0].args.extend(["--http-port".into(), http.number.to_string()]);
    fleet[0].restart();
    assert!(!is_ready());
    assert!(fleet[0].run("PSYNC ? -1").text().starts_with("-LOADING"));
    fleet[1].signal(Signal::CONT);
    wait_until("it is ready", is_ready);
}

#[test]
fn a_long_script_causes_no_failover_and_a_handover_waits_for_its_writes() {
    let fleet = Fleet::start(3, 1, &[SAFE, &["--cluster-node-timeout", "1500"]].concat());
    let spin = |until: &str| {
        let script = format!("local start = os.clock() repeat until {until} return redis.call('INCR', KEYS[1])");
        let mut client = fleet[0].client();
        client.send_args(&["EVAL", &script, "1", "b"]).unwrap();
        client
    };
    assert_eq!(spin("os.clock() > start + 3").receive().unwrap(), "1");
    assert!(is_primary(&fleet[0]) && !is_primary(&fleet[3]));

    // A script that ran for some CPU time could outlast the handover on a busy machine.
    let mut client = spin("redis.call('CLUSTER', 'INFO'):find('mfstart_received')");
    std::thread::sleep(std::time::Duration::from_millis(200));
    assert_eq!(fleet[3].run("CLUSTER FAILOVER"), "OK");
    let reply = client.receive().unwrap();
    fleet.await_swap(0, 3);
    assert_eq!(fleet[3].run("GET b"), if reply.is_error() { "1" } else { "2" });
}
