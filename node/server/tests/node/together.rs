//! How one client's commands reach another: transactions, blocking, messages, pauses and limits.

use keyfleet_testkit::wait_until;

use crate::node;

#[test]
fn a_watched_key_that_changes_stops_the_transaction() {
    let server = node(&[]);
    let mut client = server.client();
    client.run("WATCH a");
    server.run("SET a 1");
    assert_eq!(
        client.run_all(["MULTI", "INCR a", "EXEC", "MULTI", "INCR a", "EXEC"]),
        ["OK", "QUEUED", "nil", "OK", "QUEUED", "[2]"]
    );
}

#[test]
fn blocked_clients_are_served_in_order_and_their_pipelines_go_on() {
    let server = node(&[]);
    let mut clients = [(); 3].map(|()| server.client());
    for (index, client) in clients.iter_mut().enumerate() {
        client.send("BLPOP jobs 0").and_then(|()| client.send("PING")).unwrap();
        wait_until("it is blocked", || server.info("blocked_clients") == (index + 1).to_string());
    }
    server.run("RPUSH jobs 0 1 2");
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!([client.receive().unwrap(), client.receive().unwrap()], [&*format!("[jobs, {index}]"), "PONG"]);
    }
}

#[test]
fn a_caching_client_hears_of_a_change_after_its_own_reply() {
    let server = node(&[]);
    let mut client = server.client();
    client.run_all(["HELLO 3", "CLIENT TRACKING on", "GET a"]);
    assert_eq!(client.run_all(["MULTI", "SET a 1", "EXEC"]), ["OK", "QUEUED", "[OK]"]);
    assert_eq!(client.receive().unwrap(), "[invalidate, [a]]");
}

#[test]
fn a_caching_client_is_told_when_its_receiver_has_quit_but_is_not_closed_yet() {
    let server = node(&[]);
    let (mut client, mut receiver) = (server.client(), server.client());
    let id = receiver.run_all(["HELLO 3", "CLIENT ID"])[1].integer();
    client.run_all(["HELLO 3", &format!("CLIENT TRACKING on REDIRECT {id}"), "GET a", "SETRANGE large 50000000 x"]);
    // The reply that it does not read keeps its connection open.
    receiver.send("GET large").and_then(|()| receiver.send("QUIT")).unwrap();
    wait_until("it has quit", || server.run(&format!("CLIENT LIST ID {id}")).text().contains("cmd=quit"));
    server.run("SET a 1");
    assert_eq!(client.run("PING"), &*format!("[tracking-redir-broken, {id}]"));
}

#[test]
fn a_pause_holds_writes_and_lets_reads_through() {
    let server = node(&[]);
    server.run("CLIENT PAUSE 600000 WRITE");
    let mut writer = server.client();
    writer.send("SET a 1").unwrap();
    wait_until("it is held", || server.info("blocked_clients") == "1");
    assert_eq!(server.client().run_all(["GET a", "CLIENT UNPAUSE"]), ["nil", "OK"]);
    assert_eq!(writer.receive().unwrap(), "OK");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_at_its_limit() {
    let server = node(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let mut deaf = server.client();
    deaf.run("SUBSCRIBE news");
    let message = format!("PUBLISH news {}", "x".repeat(500_000));
    wait_until("it is closed", || server.run(&message) == "0");
    assert_eq!(server.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn above_maxmemory_each_policy_evicts_its_own_keys_or_refuses() {
    let value = "x".repeat(1000);
    for family in ["allkeys", "volatile"] {
        for rule in ["lru", "lfu", "random", "ttl"].into_iter().filter(|&rule| family == "volatile" || rule != "ttl") {
            let server = node(&["--maxmemory-policy", &format!("{family}-{rule}")]);
            let mut client = server.client();
            client.run_all((0..100).map(|n| format!("SET lasting:{n} {value}")));
            let limit = client.info("used_memory").parse::<u64>().unwrap() + 500_000;
            client.run(&format!("CONFIG SET maxmemory {limit}"));
            assert!((0..2000).all(|n| client.run(&format!("SET key:{n} {value} EX 1000")) == "OK"));
            assert!((100..700).contains(&client.run("DBSIZE").integer()), "{family}-{rule}");
            let lasting = (0..100).filter(|n| client.run(&format!("EXISTS lasting:{n}")) == "1").count();
            assert_eq!(lasting == 100, family == "volatile", "{family}-{rule}");
            client.run("CONFIG SET maxmemory-policy noeviction maxmemory 1");
            assert!(client.run("SET a 1").text().starts_with("-OOM"));
        }
    }
}

#[test]
fn a_lower_maxmemory_evicts_without_a_further_command() {
    let server = node(&["--maxmemory-policy", "allkeys-lru", "--notify-keyspace-events", "Ee"]);
    let mut listener = server.client();
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    server.client().run_all(["SET a 1", "CONFIG SET maxmemory 1"]);
    assert_eq!(listener.receive().unwrap(), "[message, __keyevent@0__:evicted, a]");
}
