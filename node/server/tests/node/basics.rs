//! Starting, logging in, bad requests, and probes.

use std::io::Write;

use keyfleet_testkit::{Port, Server, wait_until};

use crate::{NODE, node};

#[test]
fn strings_expire_without_being_asked_for() {
    let server = node(&[]);
    let replies = server.client().run_all(["SET a 1 PX 50", "INCR a", "SET b 1", "MGET a b c", "TTL b"]);
    assert_eq!(replies, ["OK", "2", "OK", "[2, 1, nil]", "-1"]);
    wait_until("the key is removed", || server.run("DBSIZE") == "1");
}

#[test]
fn hello_switches_the_protocol() {
    let server = node(&[]);
    let mut client = server.client();
    assert_eq!(client.run("GET a").0, b"$-1\r\n");
    assert!(client.run("HELLO 3").0.starts_with(b"%7\r\n"));
    assert_eq!(client.run("GET a").0, b"_\r\n");
}

#[test]
fn a_password_from_a_file_guards_every_command_and_stays_out_of_the_log() {
    let mut server = Server::new(NODE, &["--requirepass-file", "password", "--loglevel", "debug"]);
    std::fs::write(server.path("password"), "open # \"sesame\n").unwrap();
    server.restart();
    let large = format!("SET a {}", "x".repeat(100_000));
    let mut client = server.client();
    assert_eq!(client.run("GET a"), "-NOAUTH Authentication required.");
    assert!(client.run("AUTH sesame").text().starts_with("-WRONGPASS"));
    assert_eq!(client.run_all(["AUTH 'open # \"sesame'", &large]), ["OK", "OK"]);
    assert!(!server.log().contains("sesame"));
}

#[test]
fn a_malformed_request_closes_that_connection_only() {
    let server = node(&[]);
    let (mut good, mut bad) = (server.client(), server.client());
    bad.stream.write_all(b"SET a 1\r\n*1\r\n$x\r\nSET b 1\r\n").unwrap();
    assert_eq!(bad.receive().unwrap(), "OK");
    assert_eq!(bad.receive().unwrap(), "-ERR Protocol error: invalid bulk length");
    assert!(bad.receive().is_err());
    assert_eq!(good.run("KEYS *"), "[a]");
}

#[test]
fn requests_sent_just_before_a_close_still_run() {
    let server = node(&[]);
    let mut client = server.client();
    client.stream.write_all("INCR a\r\n".repeat(10_000).as_bytes()).unwrap();
    client.stream.shutdown(std::net::Shutdown::Write).unwrap();
    wait_until("all have run", || server.run("GET a") == "10000");
}

#[test]
fn a_wrong_config_line_is_named_and_the_node_does_not_start() {
    let mut server = Server::new(NODE, &["node.conf"]);
    std::fs::write(server.path("node.conf"), "timeout 5\nmaxmemory lots\n").unwrap();
    server.spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("node.conf, line 2: 'maxmemory \"lots\"': argument must be a memory value"));
}

#[test]
fn a_failed_config_set_changes_nothing() {
    let (server, other) = (node(&[]), node(&[]));
    let refusal = server.run(&format!("CONFIG SET timeout 7 port {}", other.port)).text();
    assert!(refusal.contains("Unable to listen on this port"), "{refusal}");
    assert_eq!(server.run("CONFIG GET timeout"), "[timeout, 0]");
}

#[test]
fn the_oom_score_follows_the_directives_and_the_role() {
    let (server, primary) = (node(&["--oom-score-adj-values", "990 995 0"]), node(&[]));
    let score = || std::fs::read_to_string(format!("/proc/{}/oom_score_adj", server.pid())).unwrap();
    let original = score();
    server.run("CONFIG SET oom-score-adj absolute");
    assert_eq!(score(), "990\n");
    server.follow(&primary);
    wait_until("it has a replica's score", || score() == "995\n");
    server.run("CONFIG SET oom-score-adj no");
    assert_eq!(score(), original);
}

#[test]
fn keys_do_not_come_back_after_flushall_has_answered() {
    let mut server = node(&["--save", "3600 1"]);
    let mut client = server.client();
    client.run_all(["SET a 1", "SAVE", "CONFIG SET rdb-key-save-delay 100000000", "BGSAVE"]);
    assert_eq!(client.run_all(["FLUSHALL", "DBSIZE"]), ["OK", "0"]);
    server.restart();
    assert_eq!(server.run("DBSIZE"), "0");
}

#[test]
fn a_slowed_save_ends_when_the_delay_is_taken_away() {
    let server = node(&["--rdb-key-save-delay", "2000000000"]);
    server.client().run_all(["SET a 1", "BGSAVE"]);
    assert_eq!(server.info("rdb_bgsave_in_progress"), "1");
    server.run("CONFIG SET rdb-key-save-delay 0");
    wait_until("the save has ended", || server.info("rdb_changes_since_last_save") == "0");
}

fn http(port: &Port, request: &str) -> String {
    keyfleet_testkit::http(port.number, request).unwrap()
}

#[test]
fn a_replica_is_live_at_once_and_ready_after_its_first_sync() {
    let (port, mut primary) = (Port::claim(), Server::new(NODE, &[]));
    let _replica =
        node(&["--http-port", &port.number.to_string(), "--replicaof", "127.0.0.1", &primary.port.to_string()]);
    assert!(http(&port, "GET /healthz").starts_with("HTTP/1.1 200"));
    wait_until("it says why it is not ready", || http(&port, "GET /readyz").ends_with("waiting for its first sync\n"));
    assert!(http(&port, "GET /readyz").starts_with("HTTP/1.1 503"));
    primary.restart();
    wait_until("it is ready", || http(&port, "GET /readyz").starts_with("HTTP/1.1 200"));
    assert!(http(&port, "GET /other").starts_with("HTTP/1.1 404"));
    assert!(http(&port, "what is this").starts_with("HTTP/1.1 400"));
}

#[test]
fn the_http_port_answers_head_without_a_body_and_refuses_other_methods_and_large_requests() {
    let port = Port::claim();
    let _server = node(&["--http-port", &port.number.to_string()]);
    let head = http(&port, "HEAD /healthz?from=probe");
    assert!(head.starts_with("HTTP/1.1 200") && head.contains("\r\nContent-Length: 3\r\n"), "{head}");
    assert!(head.ends_with("\r\n\r\n"), "{head}");
    assert!(http(&port, "POST /metrics").starts_with("HTTP/1.1 405"));
    let headers = "Name: value\r\n".repeat(100);
    assert!(http(&port, &format!("GET /healthz HTTP/1.1\r\n{headers}Last:")).starts_with("HTTP/1.1 431"));
}
