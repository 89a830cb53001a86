//! `client-addresses`.

use keyfleet_testkit::{Server, wait_until};

const NODE: &str = env!("CARGO_BIN_EXE_keyfleet-node");

#[test]
fn every_map_and_redirection_has_the_outside_address_but_not_for_the_excepted_user() {
    let [first, second] = ["one", "two"]
        .map(|name| Server::start(NODE, &["--cluster-enabled", "yes", "--cluster-announce-hostname", name]));
    second.run("CLUSTER ADDSLOTSRANGE 0 16383");
    first.run(&format!("CLUSTER MEET 127.0.0.1 {}", second.port));
    wait_until("they have met", || {
        first.run("GET a").text().starts_with("-MOVED") && first.run("CLUSTER NODES").text().contains(",two")
    });
    assert!(first.run("CONFIG SET client-addresses two=outside").text().contains("HOST:PORT=HOST:PORT"));
    first.run(&format!(
        "CONFIG SET client-addresses two:{}=outside.example:30002 client-addresses-except admin",
        second.port
    ));
    first.run("ACL SETUSER admin on nopass ~* +@all");

    let mut admin = first.client();
    admin.run("AUTH admin any");
    for (line, shown) in [
        ("GET a", "-MOVED 15495 outside.example:30002"),
        ("CLUSTER SLOTS", "[outside.example, 30002, "),
        ("CLUSTER SHARDS", "port, 30002, ip, outside.example, endpoint, outside.example, role"),
        ("CLUSTER NODES", " outside.example:30002@"),
    ] {
        let reply = first.run(line).text();
        assert!(reply.contains(shown) && !reply.contains("two"), "{reply}");
        assert!(!admin.run(line).text().contains("outside"), "{line}");
    }
}

#[test]
fn a_sentinel_gives_the_outside_address_also_when_the_primary_changes() {
    let (primary, replica) = (Server::start(NODE, &[]), Server::start(NODE, &[]));
    replica.follow(&primary);
    let monitor = format!("--sentinel monitor m 127.0.0.1 {} 1", primary.port);
    let sentinel = Server::start(NODE, &["--sentinel", "--sentinel-state-file", "state", &monitor]);
    let pairs = format!("{}=a:1 {}=b:2", primary.address(), replica.address());
    assert_eq!(sentinel.client().call(&["SENTINEL", "CONFIG", "SET", "client-addresses", &pairs]), "OK");
    assert_eq!(sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME m"), "[a, 1]");
    wait_until("it knows the replica", || {
        sentinel.run("SENTINEL REPLICAS m").text().contains("master-host, a, master-port, 1")
    });
    assert!(sentinel.run("SENTINEL REPLICAS m").text().contains("ip, b, port, 2"));

    let mut listener = sentinel.client();
    listener.run("SUBSCRIBE +switch-master");
    wait_until("it fails over", || sentinel.run("SENTINEL FAILOVER m") == "OK");
    assert_eq!(listener.receive().unwrap(), "[message, +switch-master, m a 1 b 2]");
}
