//! The directives that keep data safe under sentinels.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyfleet_testkit::{Client, Port, Server, Signal, http, wait_until};

use crate::NODE;
use crate::deployment::{Deployment, primary_field, start_sentinel};

const SENTINEL_CONFIG: &str = "deployment-id ours\nsafe-restart yes\nfast-failover yes\n";

fn server(more: &[&str]) -> Server {
    let guards = ["--deployment-id", "ours", "--safe-restart", "yes", "--shutdown-handover", "yes"];
    Server::start(NODE, &[&guards, more].concat())
}

fn deployment(more: &[&str]) -> Deployment {
    Deployment::start((0..3).map(|_| server(more)).collect(), &[Path::new(NODE); 3], SENTINEL_CONFIG)
}

fn set_everywhere(deployment: &Deployment, option: &str) {
    deployment
        .sentinels
        .iter()
        .for_each(|sentinel| assert_eq!(sentinel.run(&format!("SENTINEL SET mymaster {option}")), "OK"));
}

#[test]
fn a_dead_primary_is_replaced_without_waiting_for_down_after() {
    let mut deployment = deployment(&[]);
    set_everywhere(&deployment, "down-after-milliseconds 3600000");
    deployment.servers[0].kill();
    deployment.wait_for_successor(0);
}

#[test]
fn a_primary_that_returns_empty_never_overwrites_its_replicas() {
    let mut deployment = deployment(&[]);
    deployment.sentinels.iter().for_each(|sentinel| sentinel.signal(Signal::STOP));
    deployment.servers[0].restart();
    wait_until("the replicas have called", || !deployment.servers[0].info("caller1").is_empty());
    assert!(deployment.servers[0].run("SET new 1").text().starts_with("-READONLY"));
    deployment.sentinels.iter().for_each(|sentinel| sentinel.signal(Signal::CONT));
    assert_ne!(deployment.wait_until_whole(), 0);
    deployment.assert_everywhere("old");
}

#[test]
fn after_a_cold_start_the_node_with_the_newest_data_leads() {
    let mut deployment = deployment(&["--appendonly", "yes", "--appendfsync", "always"]);
    deployment.sentinels.iter_mut().for_each(Server::kill);
    deployment.servers[1].kill();
    assert_eq!(deployment.servers[0].client().run_all(["SET new 1", "WAITAOF 1 1 0"]), ["OK", "[1, 1]"]);
    deployment.servers.iter_mut().for_each(Server::kill);
    std::fs::remove_dir_all(deployment.servers[0].path("appendonlydir")).unwrap();
    deployment.servers.iter_mut().chain(&mut deployment.sentinels).for_each(Server::restart);
    assert_eq!(deployment.wait_until_whole(), 2);
    deployment.assert_everywhere("new");
}

#[test]
fn sigterm_hands_over_and_loses_no_acknowledged_write() {
    let mut deployment = deployment(&[]);
    set_everywhere(&deployment, "down-after-milliseconds 3600000");
    let (acknowledged, mut client) = (AtomicU64::new(0), deployment.servers[0].client());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while let Some(count) = client.try_run("INCR count").ok().and_then(|reply| reply.text().parse().ok()) {
                acknowledged.store(count, Relaxed);
            }
        });
        wait_until("there is load", || acknowledged.load(Relaxed) > 100);
        assert!(deployment.servers[0].stop().success());
    });
    assert!(deployment.servers[0].log().contains("Handing the primary role over"));
    deployment.servers[0].restart();
    let primary = &deployment.servers[deployment.wait_until_whole()];
    assert!(primary.run("GET count").integer() as u64 >= acknowledged.load(Relaxed));
}

#[test]
fn a_demoted_primary_closes_its_clients_only_when_asked_to() {
    for (value, is_closed) in [("yes", true), ("no", false)] {
        let (server, nowhere) = (Server::start(NODE, &["--demotion-closes-clients", value]), Port::claim());
        let mut client = server.client();
        assert_eq!(client.run("PING"), "PONG");
        assert_eq!(server.run(&format!("REPLICAOF 127.0.0.1 {}", nowhere.number)), "OK");
        assert_eq!(client.try_run("PING").is_err(), is_closed);
        let mut latecomer = server.client();
        assert_eq!(latecomer.run("EXISTS key"), "0");
        assert!(latecomer.run("SET key 1").text().starts_with("-READONLY"));
        assert_eq!(latecomer.try_run("PING").is_err(), is_closed);
    }
}

#[test]
fn a_primary_takes_writes_only_while_it_hears_from_a_replica_or_a_sentinel() {
    let primary = Server::start(NODE, &["--isolation-timeout", "2500"]);
    let wait_for = |reply| wait_until(reply, || primary.run("SET key 1").text().starts_with(reply));
    wait_for("-NOREPLICAS");
    assert_eq!(primary.run("DBSIZE"), "1");
    let replica = Server::start(NODE, &["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    wait_for("OK");
    replica.signal(Signal::STOP);
    wait_for("-NOREPLICAS");
    let _sentinel = start_sentinel(&format!("sentinel monitor mymaster 127.0.0.1 {} 1", primary.port));
    wait_for("OK");
}

#[test]
fn a_primary_that_was_frozen_and_replaced_acknowledges_nothing_when_it_thaws() {
    let deployment = deployment(&["--isolation-timeout", "2500"]);
    let mut client = deployment.servers[0].client();
    assert_eq!(client.run("PING"), "PONG");
    deployment.servers[0].signal(Signal::STOP);
    deployment.wait_for_successor(0);
    std::thread::sleep(std::time::Duration::from_secs(1));
    client.send("SET late 1").unwrap();
    deployment.servers[0].signal(Signal::CONT);
    assert!(client.receive().map_or(true, |reply| reply.is_error()));
    assert_ne!(deployment.wait_until_whole(), 0);
}

#[test]
fn a_stranger_at_the_primarys_address_is_neither_followed_nor_told_anything() {
    let mut deployment = deployment(&[]);
    deployment.sentinels.iter().for_each(|sentinel| sentinel.signal(Signal::STOP));
    deployment.servers[0].args = ["--deployment-id", "theirs"].map(String::from).into();
    deployment.servers[0].restart();
    let stranger = deployment.servers.remove(0);
    assert_eq!(stranger.run("SET foreign 1"), "OK");
    wait_until("a replica refuses it", || {
        deployment.servers[0].log().contains("does not share this node's deployment-id")
    });
    deployment.sentinels.iter().for_each(|sentinel| sentinel.signal(Signal::CONT));
    let primary = &deployment.servers[deployment.wait_until_whole()];
    assert_eq!(primary.run("KEYS *"), "[old]");
    assert_eq!(["role", "sync_full", "cmdstat_slaveof"].map(|name| stranger.info(name)), ["master", "0", ""]);
}

#[test]
fn a_sentinel_is_ready_once_it_has_seen_the_primary_lead() {
    let (primary, port) = (server(&[]), Port::claim());
    primary.signal(Signal::STOP);
    let monitor = format!("sentinel monitor mymaster 127.0.0.1 {} 1", primary.port);
    let sentinel = start_sentinel(&format!("{SENTINEL_CONFIG}http-port {}\n{monitor}", port.number));
    let status = |path: &str| http(port.number, &format!("GET {path}")).unwrap()[9..12].to_owned();
    assert_eq!(["/healthz", "/readyz"].map(status), ["200", "503"]);
    primary.signal(Signal::CONT);
    wait_until("the sentinel has made the lone node lead", || status("/readyz") == "200");
    assert_eq!(primary_field(&sentinel, "config-epoch"), "1");
}

#[test]
fn passwords_are_used_towards_servers_and_other_sentinels() {
    let primary = Server::start(NODE, &["--user", "watcher", "on", ">#hush", "+@all", "&*", "--requirepass", "other"]);
    let config = format!(
        "requirepass secret\nsentinel monitor mymaster 127.0.0.1 {} 2\n\
         sentinel auth-user mymaster watcher\nsentinel auth-pass mymaster #hush # a comment",
        primary.port
    );
    for sentinel in &[start_sentinel(&config), start_sentinel(&config)] {
        let mut client = Client::connect(sentinel.port).unwrap();
        assert!(client.run("SENTINEL MASTERS").text().starts_with("-NOAUTH"));
        assert_eq!(client.run("AUTH secret"), "OK");
        wait_until("the other has logged in and sent a hello", || {
            client.run("CLIENT LIST").text().contains("cmd=publish")
        });
        assert!(!sentinel.log().contains("hush"));
    }
}
