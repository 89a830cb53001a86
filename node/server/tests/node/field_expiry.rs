//! The expiry times of hash fields.

use keyfleet_testkit::wait_until;

use crate::node;

#[test]
fn fields_that_nobody_asks_for_expire_also_after_their_hash_has_moved() {
    let server = node(&["--notify-keyspace-events", "Ehg"]);
    let (mut client, mut events) = (server.client(), server.client());
    events.run("SUBSCRIBE __keyevent@1__:hexpired __keyevent@1__:del");
    events.receive().unwrap();
    client.run_all(["MULTI", "HSETEX old PX 20 FIELDS 2 a 1 b 2", "RENAME old new", "MOVE new 1", "EXEC"]);
    assert_eq!(events.receive().unwrap(), "[message, __keyevent@1__:hexpired, new]");
    assert_eq!(events.receive().unwrap(), "[message, __keyevent@1__:del, new]");
    assert_eq!(client.run_all(["SELECT 1", "DBSIZE"])[1], "0");
}

#[test]
fn a_large_hash_loses_exactly_its_due_fields() {
    let server = node(&[]);
    let mut client = server.client();
    client.run_all((0..6000).map(|field| format!("HSETEX hash {} FIELDS 1 {field} x", ["PX 1", "EX 900"][field % 2])));
    wait_until("the fields have expired", || client.info("expired_subkeys") == "3000");
    assert_eq!(client.run("HLEN hash"), "3000");
    assert_eq!(client.run("HMGET hash 10 11"), "[nil, x]");
}

#[test]
fn a_relative_time_counts_from_now_and_only_a_plain_write_clears_it() {
    let server = node(&[]);
    let mut client = server.client();
    client.run_all(["HSET hash a 1 b 1 c 1", "HEXPIRE hash 900 FIELDS 3 a b c"]);
    client.run_all(["HINCRBY hash a 1", "HINCRBYFLOAT hash b 0.5", "HSET hash c 2"]);
    for field in ["a", "b"] {
        let left = client.run(&format!("HTTL hash FIELDS 1 {field}")).text();
        assert!((800..=900).contains(&left.trim_matches(['[', ']']).parse().unwrap()), "{left}");
    }
    assert_eq!(client.run("HTTL hash FIELDS 2 c d"), "[-1, -2]");
}

#[test]
fn a_replica_hides_an_expired_field_until_its_primary_removes_it() {
    let (primary, replica) = (node(&[]), node(&[]));
    replica.follow(&primary);
    let mut client = primary.client();
    client.run_all([
        "MULTI",
        "HSET hash kept 1",
        "HSETEX hash PX 20 FIELDS 1 gone 2",
        "CLIENT PAUSE 600000 WRITE",
        "EXEC",
    ]);
    replica.wait_for_sync(&primary);
    wait_until("the field is hidden", || replica.run("HGET hash gone") == "nil");
    for (command, reply) in [
        ("HGETALL hash", "[kept, 1]"),
        ("HLEN hash", "1"),
        ("HRANDFIELD hash -2", "[kept, kept]"),
        ("HSCAN hash 0", "[0, [kept, 1]]"),
    ] {
        assert_eq!(replica.run(command), reply);
    }
    let stored = replica.run("DUMP hash");
    client.run("CLIENT UNPAUSE");
    wait_until("the primary has removed it", || replica.run("DUMP hash").0.len() < stored.0.len());
}

#[test]
fn the_file_has_version_12_only_while_a_field_has_a_time() {
    let mut server = node(&[]);
    let saved_version = |server: &keyfleet_testkit::Server| {
        assert_eq!(server.run("SAVE"), "OK");
        String::from_utf8_lossy(&std::fs::read(server.path("dump.rdb")).unwrap()[..9]).into_owned()
    };
    server.run("HSETEX hash PXAT 4102444800123 FIELDS 1 a 1");
    assert_eq!(saved_version(&server), "REDIS0012");
    server.restart();
    assert_eq!(server.run("HPEXPIRETIME hash FIELDS 1 a"), "[4102444800123]");
    assert_eq!(saved_version(&server), "REDIS0012");
    server.run("HPERSIST hash FIELDS 1 a");
    assert_eq!(saved_version(&server), "REDIS0010");
}
