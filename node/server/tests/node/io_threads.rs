//! `io-threads` change who moves the bytes, and nothing that a client can see.

use std::io::Write;
use std::net::Shutdown;

use keyfleet_testkit::{Client, Server, Signal, wait_until};

use crate::node;

fn threaded(args: &[&str]) -> Server {
    node(&[&["--io-threads", "3"], args].concat())
}

/// Each client's bytes are there at once when the node wakes, so one turn has them all.
fn send_together(server: &Server, clients: &mut [Client], bytes: impl Fn(usize) -> String) {
    server.signal(Signal::STOP);
    for (index, client) in clients.iter_mut().enumerate() {
        client.stream.write_all(bytes(index).as_bytes()).unwrap();
    }
    server.signal(Signal::CONT);
}

fn connected(server: &Server, count: usize) -> Vec<Client> {
    let mut clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "PONG"));
    clients
}

#[test]
fn each_client_gets_its_own_replies_in_order_and_every_write_is_kept() {
    let mut server = threaded(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut clients = connected(&server, 12);
    assert_eq!(clients[0].run("SETRANGE large 2999999 x"), "3000000");
    for round in 0..3 {
        send_together(&server, &mut clients, |index| format!("INCR count:{index}\r\n").repeat(100) + "GET large\r\n");
        for client in &mut clients {
            (1..=100).for_each(|step| assert_eq!(client.receive().unwrap().integer(), round * 100 + step));
            assert_eq!(client.receive().unwrap().bytes().len(), 3_000_000);
        }
    }
    assert_ne!(server.info("io_threaded_reads_processed"), "0");
    assert_ne!(server.info("io_threaded_writes_processed"), "0");
    server.restart();
    (0..12).for_each(|index| assert_eq!(server.run(&format!("GET count:{index}")), "300"));
}

#[test]
fn a_malformed_request_is_answered_after_those_before_it_and_closes_only_its_client() {
    let server = threaded(&[]);
    let mut clients = connected(&server, 8);
    send_together(&server, &mut clients, |index| format!("ECHO {index}\r\n{}", ["PING\r\n", "*x\r\n"][index % 2]));
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.receive().unwrap().text(), index.to_string());
        assert_eq!(client.receive().unwrap(), ["PONG", "-ERR Protocol error: invalid multibulk length"][index % 2]);
        assert_eq!(client.try_run("PING").is_ok(), index % 2 == 0);
    }
}

#[test]
fn a_client_that_stops_sending_still_gets_the_replies_that_wait_for_the_disk() {
    let server = threaded(&["--appendonly", "yes", "--appendfsync", "always"]);
    for round in 0..50 {
        let mut client = server.client();
        client.stream.write_all("INCR count\r\n".repeat(100).as_bytes()).unwrap();
        client.stream.shutdown(Shutdown::Write).unwrap();
        (1..=100).for_each(|step| assert_eq!(client.receive().unwrap().integer(), round * 100 + step));
        assert!(client.receive().is_err());
    }
}

#[test]
fn requests_behind_a_blocked_one_run_when_it_ends_and_a_blocked_client_that_leaves_is_noticed() {
    let server = threaded(&[]);
    let (mut staying, mut leaving) = (server.client(), server.client());
    leaving.send("BLPOP jobs 0").unwrap();
    staying.stream.write_all(b"BLPOP jobs 0\r\nECHO next\r\nBLPOP none 0.01\r\nECHO last\r\n").unwrap();
    wait_until("both wait", || server.info("blocked_clients") == "2");
    drop(leaving);
    wait_until("one has gone", || server.info("blocked_clients") == "1");
    server.run("RPUSH jobs one");
    assert!(staying.receive().unwrap().text().contains("one"));
    assert_eq!(staying.receive().unwrap(), "next");
    staying.receive().unwrap();
    assert_eq!(staying.receive().unwrap(), "last");
}

#[test]
fn messages_keep_their_order_through_a_full_socket_and_count_towards_the_output_limit() {
    const MESSAGES: usize = 2000;
    let server = threaded(&[]);
    let (mut publisher, mut subscriber) = (server.client(), server.client());
    subscriber.run("SUBSCRIBE news");
    let message = |number: usize| format!("{number:05}").repeat(2000);
    let mut publish =
        || (0..MESSAGES).for_each(|number| _ = publisher.run(&format!("PUBLISH news {}", message(number))));
    publish();
    std::thread::scope(|scope| {
        scope.spawn(&mut publish);
        for number in (0..MESSAGES).chain(0..MESSAGES) {
            assert!(subscriber.receive().unwrap().text().contains(&message(number)), "message {number} is not next");
        }
    });
    server.client().call(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
    wait_until("the subscriber is closed", || {
        publish();
        server.info("client_output_buffer_limit_disconnections") == "1"
    });
}

#[test]
fn a_long_script_keeps_its_place_among_its_clients_replies_while_others_are_told_to_wait() {
    let server = threaded(&["--busy-reply-threshold", "10"]);
    let mut client = server.client();
    client.run("SETRANGE large 19999999 x");
    client.send("GET large").unwrap();
    client.send_args(&["EVAL", "while true do end", "0"]).unwrap();
    wait_until("the script is busy", || server.run("PING").text().contains("BUSY"));
    assert_eq!(server.run("SCRIPT KILL"), "OK");
    assert_eq!(client.receive().unwrap().bytes().len(), 20_000_000);
    assert!(client.receive().unwrap().is_error());
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn an_idle_client_gives_its_input_buffer_back() {
    let server = threaded(&[]);
    let mut client = server.client();
    client.run(&format!("SET large {}", "x".repeat(2_000_000)));
    wait_until("it is small", || server.info("client_recent_max_input_buffer").parse::<usize>().unwrap() < 100_000);
    assert_eq!(client.run("STRLEN large"), "2000000");
}

#[test]
fn a_replica_syncs_and_has_the_last_writes_when_its_primary_shuts_down() {
    let (mut primary, replica) = (threaded(&[]), threaded(&[]));
    primary.run("DEBUG POPULATE 20000 key 1000");
    replica.follow(&primary);
    let mut client = primary.client();
    client.stream.write_all(b"SET last 1\r\nSHUTDOWN NOW\r\n").unwrap();
    assert_eq!(client.receive().unwrap(), "OK");
    assert!(primary.wait_for_exit().success());
    wait_until("the replica has it all", || replica.run("DBSIZE") == "20001");
}
