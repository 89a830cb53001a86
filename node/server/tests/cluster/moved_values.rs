//! What a move delivers: every value whole and in small pieces, and checked.

use keyfleet_testkit::{Client, Server, Signal, released_node, wait_until};

use crate::fleet::{Fleet, NODE, member};
use crate::moves::{await_end, await_key_counts, latest_state, start_move};

/// The slot of every key here.
const SLOT: &str = "3300 3300";

#[track_caller]
fn run_all(client: &mut Client, lines: impl IntoIterator<Item = String>) {
    for batch in Vec::from_iter(lines).chunks(1000) {
        assert_eq!(client.run_all(batch).iter().find(|reply| reply.is_error()), None);
    }
}

/// Two groups, with pending entries of which some are trimmed and some deleted.
fn fill_stream(client: &mut Client, key: &str, entries: usize) {
    run_all(client, (1..=entries).map(|id| format!("XADD {key} {id}-1 field{} {}", id % 3, "v".repeat(200))));
    let setup = [
        format!("XGROUP CREATE {key} first 0"),
        format!("XGROUP CREATE {key} second 100-0 ENTRIESREAD 99"),
        format!("XGROUP CREATECONSUMER {key} second idle"),
        format!("XREADGROUP GROUP first ann COUNT 700 STREAMS {key} >"),
        format!("XREADGROUP GROUP first bob COUNT 900 STREAMS {key} >"),
        format!("XREADGROUP GROUP second ann COUNT 50 STREAMS {key} >"),
        format!("XCLAIM {key} first bob 0 650-1 RETRYCOUNT 9"),
        format!("XACK {key} first 20-1 800-1"),
        format!("XTRIM {key} MINID 600"),
        format!("XDEL {key} 601-1 900-1 {entries}-1"),
    ];
    run_all(client, setup);
}

fn fill_values(server: &Server, size: usize) {
    let client = &mut server.client();
    fill_stream(client, "{b}stream", size);
    fill_stream(client, "{b}emptied", 2000);
    run_all(client, ["XTRIM {b}emptied MAXLEN 0".into()]);
    run_all(client, (0..size).map(|field| format!("HSET {{b}}hash {field} {}", "v".repeat(200))));
    run_all(client, (0..size / 2).map(|field| format!("HEXPIRE {{b}}hash {} FIELDS 1 {field}", 1000 + field % 7)));
    for command in ["RPUSH {b}list", "SADD {b}set", "ZADD {b}zset -0.5"] {
        run_all(client, (0..1000).map(|element| format!("{command} e{element}")));
    }
    run_all(client, [format!("BF.RESERVE {{b}}filter 0.001 {}", size * 100), "BF.MADD {b}filter a b c".into()]);
    run_all(client, [format!("SETRANGE {{b}}string {} end", size * 200), "EXPIRE {b}string 1000".into()]);
}

/// All that a client can learn of the values, but for the times at which consumers were seen.
fn describe(server: &Server) -> Vec<String> {
    let mut client = server.client();
    client.run("READONLY");
    let questions =
        ["DEBUG DIGEST", "HPEXPIRETIME {b}hash FIELDS 3 0 5 3000", "BF.INFO {b}filter", "PEXPIRETIME {b}string"];
    let mut answers: Vec<_> = client.run_all(questions).iter().map(|reply| reply.text()).collect();
    for key in ["{b}stream", "{b}emptied"] {
        let info = client.run(&format!("XINFO STREAM {key} FULL COUNT 0")).text();
        let is_kept = |(name, _): &(&str, &str)| !name.ends_with("-time") && !name.starts_with("radix-tree");
        let words: Vec<_> = info.split(", ").collect();
        answers.push(words.windows(2).map(|pair| (pair[0], pair[1])).filter(is_kept).map(|(_, word)| word).collect());
    }
    answers
}

#[test]
fn streams_filters_and_hashes_with_times_arrive_whole_in_small_pieces() {
    let fleet = Fleet::start(2, 1, &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"]);
    fill_values(&fleet[0], 20_000);
    let expected = describe(&fleet[0]);
    run_all(&mut fleet[1].client(), ["CONFIG SET commandlog-request-larger-than 400000".into()]);
    start_move(&fleet, 0, 1, SLOT);
    await_end(&fleet[0], "success");
    assert!(describe(&fleet[1]) == expected);
    wait_until("the replica serves the same", || describe(&fleet[3]) == expected);
    assert_eq!(fleet[1].run("COMMANDLOG LEN large-request"), "0");
}

#[test]
fn moving_one_large_value_adds_little_memory_at_either_end() {
    let fleet = Fleet::start(2, 0, &[]);
    let value = "v".repeat(4000);
    run_all(&mut fleet[0].client(), (0..15_000).map(|_| format!("XADD {{b}}stream * field {value}")));
    let size = fleet[0].run("MEMORY USAGE {b}stream").integer() as usize;
    let before = [fleet[0].reset_peak(), fleet[1].reset_peak()];
    start_move(&fleet, 0, 1, SLOT);
    await_end(&fleet[0], "success");
    let allowance = size / 10 + (16 << 20);
    assert!(fleet[0].peak_bytes() < before[0] + allowance, "{before:?} {}", fleet[0].peak_bytes());
    assert!(fleet[1].peak_bytes() < before[1] + size + allowance, "{before:?} {}", fleet[1].peak_bytes());
}

#[test]
fn values_move_to_and_from_the_last_release() {
    let Some(released) = released_node() else { return };
    let fleet = Fleet::form(vec![member(NODE, &[]), member(released, &[])], 2);
    fill_values(&fleet[0], 5000);
    let expected = describe(&fleet[0]);
    for (from, to) in [(0, 1), (1, 0)] {
        start_move(&fleet, from, to, SLOT);
        wait_until("the keys have left", || fleet.key_count(from) == 0 || latest_state(&fleet[from]) == "failed");
        await_end(&fleet[from], "success");
        assert!(describe(&fleet[to])[..2] == expected[..2] && describe(&fleet[to])[3..] == expected[3..]);
        fleet.agree();
    }
}

#[test]
fn a_client_that_caches_a_key_is_told_when_its_slot_has_left() {
    let fleet = Fleet::start(2, 0, &[]);
    let mut client = fleet[0].client();
    client.run_all(["SET {b}cached 1", "HELLO 3", "CLIENT TRACKING on", "GET {b}cached"]);
    start_move(&fleet, 0, 1, SLOT);
    assert_eq!(client.receive().unwrap(), "[invalidate, [{b}cached]]");
}

/// Starts a move of 100 keys, which waits at the end for the target's frozen replica.
fn waiting_move(options: &[&str]) -> Fleet {
    let fleet = Fleet::start(2, 1, &[options, &["--cluster-node-timeout", "600000"]].concat());
    fleet.fill(0, "b", 100);
    fleet[3].signal(Signal::STOP);
    start_move(&fleet, 0, 1, SLOT);
    await_key_counts(&fleet, &[(1, 100)]);
    fleet
}

#[track_caller]
fn await_failure(fleet: &Fleet, cause: &str) {
    await_end(&fleet[0], "failed");
    let report = fleet[0].run("CLUSTER GETSLOTMIGRATIONS").text();
    assert!(report.contains(cause), "{report}");
    await_key_counts(fleet, &[(1, 0)]);
    assert_eq!(fleet[0].run("GET {b}7"), "7");
}

#[test]
fn a_move_fails_if_a_value_differs_at_the_target() {
    let fleet = Fleet::start(2, 0, &[]);
    fleet.fill(0, "b", 100);
    run_all(&mut fleet[0].client(), ["SETRANGE {b}large 30000000 x".into()]);
    // The change goes to the target alone, after the snapshot and while the large value is on its way.
    start_move(&fleet, 0, 1, SLOT);
    let (mut source, mut target) = (fleet[0].client(), fleet[1].client());
    while target.run("DBSIZE") == "0" {}
    fleet[1].signal(Signal::STOP);
    assert_eq!(source.run("DEBUG REPLICATE SET {b}7 other"), "OK");
    fleet[1].signal(Signal::CONT);
    await_failure(&fleet, "Slot 3300 did not arrive as it is: the digest of its 101 keys differs");
}

#[test]
fn a_move_fails_if_a_key_is_missing_at_the_switch() {
    let fleet = waiting_move(&[]);
    assert_eq!(fleet[0].run("DEBUG REPLICATE DEL {b}7"), "OK");
    fleet[3].signal(Signal::CONT);
    await_failure(&fleet, "the source has 100 keys and the target 99");
}

#[test]
fn a_move_fails_at_a_change_that_it_cannot_place() {
    let fleet = waiting_move(&[]);
    assert_eq!(fleet[0].run("DEBUG REPLICATE NOSUCHCOMMAND {b}7"), "OK");
    await_failure(&fleet, "A change cannot be moved: ERR unknown command 'NOSUCHCOMMAND'");
}

#[test]
fn changes_are_moved_whatever_their_commands_are_renamed_to() {
    let fleet = waiting_move(&["--rename-command", "PEXPIREAT", "", "--rename-command", "INCR", "BUMP"]);
    assert_eq!(fleet[0].client().run_all(["EXPIRE {b}7 1000", "BUMP {b}7"]), ["1", "8"]);
    fleet[3].signal(Signal::CONT);
    await_end(&fleet[0], "success");
    assert_eq!(fleet[1].run("GET {b}7"), "8");
    assert!(fleet[1].run("TTL {b}7").integer() > 0);
}
