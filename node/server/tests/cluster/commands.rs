//! What clients and redis-cli see.

use keyfleet_testkit::{Server, wait_until};

use crate::fleet::{Fleet, KEYS, NODE, cluster_cli, id, member, view};
use crate::load::Load;

#[test]
fn redis_cli_creates_grows_and_shrinks_a_cluster_under_load() {
    let mut fleet = Fleet((0..6).map(|_| member(NODE, &[])).collect());
    let addresses: Vec<_> = fleet.0.iter().map(Server::address).collect();
    if !cluster_cli(&format!("create {} --cluster-replicas 1", addresses.join(" "))) {
        return;
    }
    fleet.agree();
    let (seed, load) = (fleet[0].address(), Load::start(fleet.ports()));
    cluster_cli(&format!("check {seed}"));

    // redis-cli goes on sending SETSLOT to an emptied primary, which must therefore stay one.
    fleet.0.push(member(NODE, &["--cluster-allow-replica-migration", "no"]));
    let (first, new) = (id(&fleet[0]), id(&fleet[6]));
    cluster_cli(&format!("add-node {} {seed}", fleet[6].address()));
    fleet.agree();
    cluster_cli(&format!("reshard {seed} --cluster-from {first} --cluster-to {new} --cluster-slots 150"));
    fleet.agree();
    assert!(view(&fleet[0]).contains(&format!("{new} master - 0-149")));
    cluster_cli(&format!("rebalance {seed} --cluster-weight {new}=0"));
    fleet.agree();
    cluster_cli(&format!("del-node {seed} {new}"));
    fleet.0.pop();
    fleet.agree();
    cluster_cli(&format!("check {seed}"));
    load.finish();
}

#[test]
fn a_slot_that_is_half_moved_redirects_key_by_key_and_redis_cli_repairs_it() {
    let fleet = Fleet::start(3, 0, &[]);
    let (mut source, mut target) = (fleet[0].client(), fleet[1].client());
    fleet.fill(0, "b", 3);
    assert_eq!(target.run(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(&fleet[0]))), "OK");
    assert_eq!(source.run(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", id(&fleet[1]))), "OK");
    assert_eq!(source.run(&format!("MIGRATE 127.0.0.1 {} {{b}}0 0 5000", fleet[1].port)), "OK");

    assert_eq!(source.run("GET {b}1"), "1");
    assert_eq!(source.run("GET {b}0").text(), format!("-ASK 3300 {}", fleet[1].address()));
    assert_eq!(source.run("MGET {b}0 {b}1"), "-TRYAGAIN Multiple keys request during rehashing of slot");
    let replies = target.run_all(["ASKING", "GET {b}0", "GET {b}0", "ASKING", "MGET {b}0 {b}1"]);
    assert_eq!(replies[1], "0");
    assert_eq!(replies[2].text(), format!("-MOVED 3300 {}", fleet[0].address()));
    assert!(replies[4].text().starts_with("-TRYAGAIN"));

    if cluster_cli(&format!("fix {}", fleet[0].address())) {
        fleet.agree();
        let mut outcomes = [0, 1].map(|index| (fleet.key_count(index), fleet[index].run("MGET {b}0 {b}1 {b}2").text()));
        outcomes.sort();
        assert_eq!((outcomes[0].0, &*outcomes[1].1), (0, "[0, 1, 2]"));
    }
}

#[test]
fn keys_are_served_by_their_slots_owner_and_read_from_its_replica_on_request() {
    let fleet = Fleet::start(3, 1, &["--cluster-announce-hostname", "localhost"]);
    let moved = format!("-MOVED 3300 {}", fleet[0].address());
    assert_eq!(fleet[0].run("CLUSTER KEYSLOT name1"), "12933");
    assert_eq!(fleet[0].run("SET b 1"), "OK");
    assert_eq!(fleet[1].run("GET b").text(), moved);
    assert_eq!(fleet[0].run("MGET a b"), "-CROSSSLOT Keys in request don't hash to the same slot");
    fleet[3].wait_for_sync(&fleet[0]);
    let replies = fleet[3].client().run_all(["GET b", "READONLY", "GET b", "SET b 2", "READWRITE", "GET b"]);
    assert_eq!(replies, [&*moved, "OK", "1", &moved, "OK", &moved]);

    assert_eq!(fleet[1].run("CONFIG SET cluster-preferred-endpoint-type hostname"), "OK");
    assert_eq!(fleet[1].run("GET b").text(), moved.replace("127.0.0.1", "localhost"));
    let entry = |index: usize| format!("[localhost, {}, {}, [ip, 127.0.0.1]]", fleet[index].port, id(&fleet[index]));
    let first_run = format!("[[0, 5460, {}, {}], ", entry(0), entry(3));
    wait_until("the replica is listed", || fleet[1].run("CLUSTER SLOTS").text().starts_with(&first_run));
    assert_eq!(fleet[1].run("CLUSTER SHARDS").text().matches("health, online").count(), 6);
}

#[test]
fn messages_cross_the_bus_and_waiting_clients_follow_a_slot_that_leaves() {
    let fleet = Fleet::start(3, 1, &[]);
    let (mut far, mut near, mut blocked) = (fleet[2].client(), fleet[3].client(), fleet[0].client());
    far.run("SUBSCRIBE news");
    near.run("SSUBSCRIBE b");
    assert_eq!(fleet[0].client().run_all(["PUBLISH news one", "SPUBLISH b two"]), ["0", "0"]);
    assert_eq!(far.receive().unwrap(), "[message, news, one]");
    assert_eq!(near.receive().unwrap(), "[smessage, b, two]");

    blocked.send(&format!("BLPOP {} 0", KEYS[0])).unwrap();
    wait_until("the client is blocked", || fleet[0].info("blocked_clients") == "1");
    assert_eq!(fleet[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", id(&fleet[1]))), "OK");
    assert_eq!(blocked.receive().unwrap().text(), format!("-MOVED 3300 {}", fleet[1].address()));
    assert_eq!(near.receive().unwrap(), "[sunsubscribe, b, 0]");
}

#[test]
fn slot_statistics_find_the_busy_slot() {
    let fleet = Fleet::start(1, 0, &["--cluster-slot-stats-enabled", "yes"]);
    fleet[0].client().run_all(["SET a 1", "MULTI", "SET b 1", "GET b", "EXEC"]);
    let busiest = fleet[0].run("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1").text();
    assert!(busiest.starts_with("[[3300, [key-count, 1, cpu-usec, "), "{busiest}");
    assert!(busiest.ends_with("network-bytes-in, 76, network-bytes-out, 16]]]"), "{busiest}");
}

#[test]
fn bad_requests_are_refused_by_name_and_change_nothing() {
    let node = member(NODE, &[]);
    assert_eq!(node.run("CLUSTER ADDSLOTS 5"), "OK");
    let before = view(&node);
    for (line, complaint) in [
        ("CLUSTER ADDSLOTS 4 5", "-ERR Slot 5 is already busy"),
        ("CLUSTER ADDSLOTS 1 1", "-ERR Slot 1 specified multiple times"),
        ("CLUSTER ADDSLOTS 16384", "-ERR Invalid or out of range slot"),
        ("CLUSTER DELSLOTSRANGE 5 6", "-ERR Slot 6 is already unassigned"),
        ("CLUSTER ADDSLOTSRANGE 9 8", "-ERR start slot number 9 is greater than end slot number 8"),
        ("CLUSTER MEET nowhere 1", "-ERR Invalid node address specified: nowhere:1"),
        ("CLUSTER FORGET nobody", "-ERR Unknown node nobody"),
        ("CLUSTER FAILOVER", "-ERR You should send CLUSTER FAILOVER to a replica"),
        ("CLUSTER MIGRATESLOTS SLOTSRANGE 5 6 NODE x", "-ERR Slots are not served by this node."),
        ("CLUSTER IMPORTSLOTS COMMIT 1", "-ERR CLUSTER IMPORTSLOTS is for the nodes of a slot migration"),
        ("GET b", "-CLUSTERDOWN Hash slot not served"),
    ] {
        assert_eq!(node.run(line), complaint);
    }
    assert!(node.run("CONFIG SET cluster-announce-ip a.example").text().contains("must be an IP address"));
    assert!(node.run("CONFIG SET cluster-secret 'a b c d e'").text().contains("from 1 to 4 words"));
    assert_eq!(view(&node), before);
    assert_eq!(Server::start(NODE, &[]).run("CLUSTER INFO"), "-ERR This instance has cluster support disabled");
}

#[test]
fn an_acknowledged_change_survives_a_kill_and_a_damaged_or_shared_file_stops_the_start() {
    let mut node = member(NODE, &[]);
    assert_eq!(node.run("CLUSTER ADDSLOTSRANGE 0 99"), "OK");
    let before = view(&node);
    node.restart();
    assert_eq!(view(&node), before);

    let path = node.path("nodes.conf");
    let mut twin = Server::new(NODE, &["--cluster-enabled", "yes", "--cluster-config-file", path.to_str().unwrap()]);
    twin.spawn();
    assert!(!twin.wait_for_exit().success() && twin.log().contains("already used by a different node"));

    node.kill();
    let damaged = std::fs::read_to_string(&path).unwrap().replace("0-99", "0-x");
    std::fs::write(&path, &damaged).unwrap();
    node.spawn();
    assert!(!node.wait_for_exit().success() && node.log().contains("line 1: \"x\" is not a valid slot"));
    assert_eq!(std::fs::read_to_string(&path).unwrap(), damaged);
}
