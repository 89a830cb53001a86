//! What the comparison with Redis cannot show: waiting, chance, and commands that it lacks.

use std::collections::BTreeSet;

use keyfleet_resp::Frame;
use keyfleet_testkit::{Client, Server, wait_until};

use crate::{NODE, node};

fn blocked(server: &Server, line: &str) -> Client {
    let (before, mut client) = (server.info("blocked_clients"), server.client());
    client.send(line).unwrap();
    wait_until("the client waits", || server.info("blocked_clients") != before);
    client
}

#[test]
fn waiters_are_served_in_order_and_a_move_wakes_the_next() {
    let server = node(&[]);
    let waiters = ["BLPOP a 0", "BLMOVE a b LEFT LEFT 0", "BLMPOP 0 1 b LEFT COUNT 9", "BZPOPMAX z 0"];
    let mut waiters = waiters.map(|line| blocked(&server, line));
    server.client().run_all(["RPUSH a 1 2 3", "ZADD z 1 low 2 high"]);
    let replies = waiters.each_mut().map(|client| client.receive().unwrap().text());
    assert_eq!(replies, ["[a, 1]", "2", "[b, [2]]", "[z, high, 2]"]);
    assert_eq!(server.run("LRANGE a 0 -1"), "[3]");
}

#[test]
fn a_waiting_reader_gets_the_next_entry_and_a_consumer_learns_that_its_group_is_gone() {
    let server = node(&[]);
    server.client().run_all(["XADD s 1-0 old 1", "XGROUP CREATE s g $"]);
    let consumer = "XREADGROUP GROUP g c BLOCK 0 STREAMS s >";
    let [mut reader, mut first, mut second] =
        ["XREAD BLOCK 0 STREAMS s $", consumer, consumer].map(|line| blocked(&server, line));
    server.client().run_all(["XADD s 2-0 new 2", "XGROUP DESTROY s g"]);
    assert_eq!(reader.receive().unwrap(), "[[s, [[2-0, [new, 2]]]]]");
    assert_eq!(first.receive().unwrap(), "[[s, [[2-0, [new, 2]]]]]");
    assert!(second.receive().unwrap().text().starts_with("-NOGROUP"));
}

#[test]
fn a_replica_repeats_the_outcome_of_chance_and_of_the_clock() {
    let (primary, replica) = (node(&[]), node(&["--stream-node-max-entries", "7"]));
    replica.follow(&primary);
    let mut client = primary.client();
    client.run_all((0..3000).flat_map(|n| [format!("SADD set {n}"), format!("XADD stream MAXLEN ~ 250 * n {n}")]));
    client.run_all(["SPOP set", "SPOP set 5", "SPOP set 2000", "XGROUP CREATE stream g 0"]);
    client.run_all(["XREADGROUP GROUP g a COUNT 5 STREAMS stream >", "XAUTOCLAIM stream g b 0 - COUNT 2"]);
    replica.wait_for_sync(&primary);
    assert_eq!(primary.run("SCARD set"), "994");
    for line in ["SORT_RO set", "XRANGE stream - +", "XPENDING stream g", "XINFO GROUPS stream"] {
        assert_eq!(replica.run(line), primary.run(line), "{line}");
    }
}

#[test]
fn a_positive_count_gives_different_members_and_every_member_has_its_turn() {
    let server = node(&[]);
    let mut client = server.client();
    client.run_all(
        (0..600).flat_map(|n| [format!("SADD set m{n}"), format!("HSET hash m{n} x"), format!("ZADD zset 0 m{n}")]),
    );
    for command in ["SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER zset"] {
        let mut sample = |count: i32| -> BTreeSet<String> {
            client
                .run(&format!("{command} {count}"))
                .text()
                .trim_matches(['[', ']'])
                .split(", ")
                .map(String::from)
                .collect()
        };
        assert_eq!([1, 100, 400, 900, -30_000].map(|count| sample(count).len()), [1, 100, 400, 600, 600], "{command}");
    }
}

#[test]
fn a_sample_with_repeats_cannot_exhaust_memory() {
    let server = node(&[]);
    let mut client = server.client();
    client.call(&[b"SADD", &b"set"[..], &vec![b'x'; 4 << 20]]);
    assert_eq!(client.run("SRANDMEMBER set -9000000000"), "-ERR value is out of range, the reply would exceed 512 MB");
}

#[test]
fn bloom_filters_answer_as_redisbloom_does() {
    let server = node(&[]);
    let mut client = server.client();
    for (line, reply) in [
        ("BF.RESERVE fixed 0.001 2 NONSCALING", "OK"),
        ("BF.RESERVE fixed 0.001 2", "-ERR item exists"),
        ("BF.MADD fixed a a b c d", "[1, 0, 1, -ERR non scaling filter is full]"),
        ("BF.MEXISTS fixed a c", "[1, 0]"),
        ("BF.CARD fixed", "2"),
        ("BF.INFO fixed EXPANSION", "[nil]"),
        ("TYPE fixed", "MBbloom--"),
        ("BF.INSERT new NOCREATE ITEMS a", "-ERR not found"),
        ("BF.INSERT new CAPACITY 1 EXPANSION 3 ERROR 0.0001 ITEMS a b", "[1, 1]"),
        ("BF.INFO new CAPACITY", "[4]"),
        ("BF.RESERVE bad 1 10", "-ERR error rate must be in the range (0.000000, 1.000000)"),
        ("BF.RESERVE bad 1e-300 1000000000", "-ERR the filter would exceed 512 MB in one layer, or 1024 layers"),
        ("BF.LOADCHUNK bad 1 rubbish", "-ERR received bad data"),
        ("EXISTS bad", "0"),
    ] {
        assert_eq!(client.run(line), reply, "{line}");
    }
}

#[test]
fn a_bloom_filter_survives_being_copied_in_pieces_and_a_restart() {
    let mut server = node(&[]);
    let mut client = server.client();
    client.run_all((0..1000).map(|item| format!("BF.ADD filter {item}")));
    let mut iterator = "0".to_owned();
    loop {
        let reply = client.run(&format!("BF.SCANDUMP filter {iterator}"));
        let Frame::Array(parts) = reply.frame() else { panic!("{reply:?}") };
        let [Frame::Integer(next @ 1..), Frame::Bulk(piece)] = parts[..] else { break };
        iterator = next.to_string();
        assert_eq!(client.call(&[b"BF.LOADCHUNK", &b"copy"[..], iterator.as_bytes(), piece]), "OK");
    }
    let original = client.run_all(["DUMP filter", "SAVE"]).remove(0);
    server.restart();
    assert_eq!(server.run("DUMP copy"), original);
    assert_eq!(server.run("BF.MEXISTS copy 0 999 never"), "[1, 1, 0]");
    let check = std::process::Command::new(NODE).arg("check-rdb").arg(server.path("dump.rdb")).output().unwrap();
    assert!(String::from_utf8_lossy(&check.stdout).contains("2 keys read"), "{check:?}");
}

#[test]
fn bloom_commands_have_an_acl_category_of_their_own() {
    let server = node(&[]);
    assert!(server.run("ACL CAT").text().ends_with("scripting, bloom]"));
    assert!(server.run("COMMAND INFO bf.add").text().contains("[@write, @slow, @bloom]"));
    let mut client = server.client();
    let setup = ["ACL SETUSER sketcher on nopass ~* +@BLOOM", "AUTH sketcher any", "BF.ADD filter a"];
    assert_eq!(client.run_all(setup), ["OK", "OK", "1"]);
    assert!(client.run("GET filter").text().starts_with("-NOPERM"));
}
