//! Clusters over TLS.

use keyfleet_testkit::{Authority, Client, Port, Server, wait_until};

use crate::fleet::{Fleet, NODE, SAFE, cluster_cli, id};

const MEMBER: &[&str] = &["--cluster-enabled", "yes", "--cluster-node-timeout", "5000"];

#[test]
fn a_cluster_without_a_plain_port_moves_slots_publishes_and_fails_over() {
    let (authority, options) = (Authority::default(), [MEMBER, SAFE, &["--cluster-secret", "word"]].concat());
    let mut fleet = Fleet::form((0..6).map(|_| authority.start(NODE, &options)).collect(), 3);
    fleet.fill(0, "b", 5000);
    assert_eq!(fleet[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", id(&fleet[1]))), "OK");
    let moved = format!("-MOVED 3300 127.0.0.1:{}", fleet[1].port);
    wait_until("the slot has moved", || fleet[0].run("GET {b}1").text() == moved);

    let (mut listener, message) = (fleet[2].client(), "x".repeat(6_000_000));
    listener.run("SUBSCRIBE news");
    fleet[0].client().call(&["PUBLISH", "news", &message]);
    assert!(listener.receive().unwrap().text() == format!("[message, news, {message}]"));

    fleet[4].wait_for_sync(&fleet[1]);
    fleet[1].restart();
    fleet.await_swap(1, 4);
    assert_eq!([fleet.key_count(1), fleet.key_count(4)], [5000; 2]);
}

#[test]
fn each_client_is_given_the_port_of_its_own_kind() {
    let (authority, plain) = (Authority::default(), [Port::claim(), Port::claim()]);
    let start = |port: &Port| authority.start(NODE, &[MEMBER, &["--port", &port.number.to_string()]].concat());
    let fleet = Fleet::form(plain.iter().map(start).collect(), 2);
    let (plain_port, tls_port) = (plain[1].number, fleet[1].port);
    for (mut client, port) in [(fleet[0].client(), tls_port), (Client::connect(plain[0].number).unwrap(), plain_port)] {
        assert_eq!(client.run("GET a").text(), format!("-MOVED 15495 127.0.0.1:{port}"));
        assert!(client.run("CLUSTER SLOTS").text().contains(&format!("[127.0.0.1, {port}, ")));
        assert!(client.run("CLUSTER NODES").text().contains(&format!("127.0.0.1:{port}@{}", tls_port + 10_000)));
        assert!(client.run("CLUSTER SHARDS").text().contains(&format!("port, {plain_port}, tls-port, {tls_port}, ")));
    }
}

#[test]
fn the_bus_admits_no_node_of_another_authority_even_when_clients_need_no_certificate() {
    let (authority, other) = (Authority::default(), Authority::default());
    let member = authority.start(NODE, &[MEMBER, &["--tls-auth-clients", "no"]].concat());
    let [certificate, key] = ["node.crt", "node.key"].map(|name| other.path(name));
    let stranger = authority
        .start(NODE, &[MEMBER, &["--tls-client-cert-file", &certificate, "--tls-client-key-file", &key]].concat());
    assert_eq!(stranger.run(&format!("CLUSTER MEET 127.0.0.1 {}", member.port)), "OK");
    wait_until("it says why", || member.log().contains("the peer's certificate is not signed by an authority"));
    assert_eq!(member.client().field("CLUSTER INFO", "cluster_known_nodes"), "1");
}

#[test]
fn redis_cli_creates_and_reshards_a_cluster_shared_with_real_servers() {
    let authority = Authority::default();
    let [ca, certificate, key] = ["ca.crt", "node.crt", "node.key"].map(|name| authority.path(name));
    let cli = |line: String| cluster_cli(&format!("{line} --tls --cacert {ca} --cert {certificate} --key {key}"));
    let tag = (0..).map(|tag| tag.to_string()).find(|tag| keyfleet_cluster::key_slot(tag.as_bytes()) < 2).unwrap();
    for peer in authority.peers() {
        let program = |index: usize| if index % 2 == 1 { peer.clone() } else { NODE.into() };
        let fleet = Fleet((0..4).map(|index| authority.start(program(index), MEMBER)).collect());
        if !cli(format!("create {}", fleet.0.iter().map(Server::address).collect::<Vec<_>>().join(" "))) {
            return;
        }
        fleet.agree();
        fleet.fill(0, &tag, 50);
        for (from, to) in [(0, 1), (1, 0)] {
            let (seed, source, target) = (fleet[0].address(), id(&fleet[from]), id(&fleet[to]));
            cli(format!("reshard {seed} --cluster-from {source} --cluster-to {target} --cluster-slots 2"));
            fleet.agree();
            assert_eq!(fleet.key_count(to), 50);
            assert!(fleet[from].run(&format!("GET {tag}")).text().ends_with(&fleet[to].address()));
        }
    }
}
