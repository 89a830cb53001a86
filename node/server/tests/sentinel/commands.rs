//! What a sentinel answers.

use keyfleet_testkit::{Server, peers};

use crate::NODE;
use crate::deployment::{Deployment, fields, primary_field, sentinel, start_sentinel};

#[test]
fn a_name_that_ends_in_sentinel_makes_one() {
    let mut sentinel = sentinel(NODE, "");
    sentinel.program = sentinel.path("redis-sentinel");
    std::os::unix::fs::symlink(NODE, &sentinel.program).unwrap();
    sentinel.args.pop();
    sentinel.restart();
    assert_eq!(sentinel.info("redis_mode"), "sentinel");
    assert!(sentinel.run("GET key").text().starts_with("-ERR unknown command"));
    assert!(sentinel.stop().success() && !sentinel.path("dump.rdb").exists());
}

#[test]
fn replies_are_those_of_a_real_sentinel() {
    let primary = Server::start(NODE, &[]);
    let config = format!("sentinel monitor mymaster 127.0.0.1 {} 2", primary.port);
    for peer in peers() {
        let (ours, mut theirs) = (start_sentinel(&config), sentinel(peer, &config));
        theirs.restart();
        for line in [
            "ROLE",
            "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster",
            "SENTINEL GET-MASTER-ADDR-BY-NAME other",
            "SENTINEL MASTER other",
            "SENTINEL REPLICAS mymaster",
            "SENTINEL FAILOVER mymaster",
            "SENTINEL MONITOR other 127.0.0.1 1 0",
            "SENTINEL SET mymaster quorum 0",
            "SENTINEL SET mymaster parallel-syncs 2 failover-timeout 9000",
            "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *",
            "SENTINEL CONFIG GET announce-port",
            "SENTINEL PENDING-SCRIPTS",
            "SENTINEL RESET nothing*",
            "PUBLISH other message",
            "PUBLISH __sentinel__:hello malformed",
        ] {
            assert_eq!(ours.run(line), theirs.run(line), "{line}");
        }
        let names =
            |sentinel: &Server| fields(&sentinel.run("SENTINEL MASTER mymaster")).into_keys().collect::<Vec<_>>();
        assert_eq!(names(&ours), names(&theirs));
    }
}

#[test]
fn a_failover_is_published_step_by_step_and_a_departed_server_can_be_forgotten() {
    let mut deployment = Deployment::start((0..3).map(|_| Server::start(NODE, &[])).collect(), &[NODE.as_ref()], "");
    let (mut listener, old_port) = (deployment.sentinels[0].client(), deployment.servers[0].port);
    listener.run("PSUBSCRIBE +*");
    deployment.servers[0].kill();
    let expected = "+sdown +odown +new-epoch +try-failover +vote-for-leader +elected-leader +failover-state-select-slave \
        +selected-slave +failover-state-send-slaveof-noone +failover-state-wait-promotion +promoted-slave \
        +failover-state-reconf-slaves +slave-reconf-sent +slave-reconf-inprog +slave-reconf-done +failover-end +switch-master";
    let mut last = String::new();
    for name in expected.split_whitespace() {
        while !last.contains(&format!(", {name}, ")) {
            last = listener.receive().unwrap().text();
        }
    }
    let (sentinel, new_port) = (&deployment.sentinels[0], deployment.servers[deployment.wait_for_successor(0)].port);
    assert!(last.ends_with(&format!("mymaster 127.0.0.1 {old_port} 127.0.0.1 {new_port}]")), "{last}");
    assert!(sentinel.run(&format!("SENTINEL FORGET mymaster 127.0.0.1 {new_port}")).is_error());
    let forget = format!("SENTINEL FORGET mymaster 127.0.0.1 {old_port}");
    assert_eq!(sentinel.client().run_all([&forget, &forget]), ["1", "0"]);
    assert_eq!(primary_field(sentinel, "num-slaves"), "1");
    let learn = forget.replace("FORGET", "LEARN");
    assert_eq!(sentinel.client().run_all([&learn, &learn]), ["1", "0"]);
    assert_eq!(primary_field(sentinel, "num-slaves"), "2");
}
