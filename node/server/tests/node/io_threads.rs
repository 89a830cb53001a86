//! `io-threads` change who moves the bytes, and nothing that a client can see.

use std::io::Write;

use keyfleet_testkit::{Client, Server, Signal};

use crate::node;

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
    let mut server = node(&["--io-threads", "3", "--appendonly", "yes", "--appendfsync", "always"]);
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
    let server = node(&["--io-threads", "3"]);
    let mut clients = connected(&server, 8);
    send_together(&server, &mut clients, |index| format!("ECHO {index}\r\n{}", ["PING\r\n", "*x\r\n"][index % 2]));
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.receive().unwrap().text(), index.to_string());
        assert_eq!(client.receive().unwrap(), ["PONG", "-ERR Protocol error: invalid multibulk length"][index % 2]);
        assert_eq!(client.try_run("PING").is_ok(), index % 2 == 0);
    }
}
