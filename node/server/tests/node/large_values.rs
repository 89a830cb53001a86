//! Large values that are written while a save holds them.

use keyfleet_testkit::{Client, Server, wait_until};

use crate::workload::digest;
use crate::{NODE, node};

const MIB: usize = 1 << 20;
/// The RDB writer's buffers, and what a connection takes.
const FIXED_BUFFER_BYTES: usize = 4 * MIB;

fn used_memory(client: &mut Client) -> usize {
    client.field("INFO memory", "used_memory").parse().unwrap()
}

#[track_caller]
fn call(client: &mut Client, args: &[&[u8]]) {
    let reply = client.call(args);
    assert!(!reply.is_error(), "{}", reply.text());
}

#[track_caller]
fn run_all(client: &mut Client, lines: impl IntoIterator<Item = impl AsRef<str>>) {
    for reply in client.run_all(lines) {
        assert!(!reply.is_error(), "{}", reply.text());
    }
}

/// Runs of noise and of repeats, which compress to about half.
fn mixed(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut bytes = vec![b'r'; len];
    bytes.chunks_mut(3000).step_by(2).for_each(|run| rng.fill(run));
    bytes
}

/// Starts a save that rests before its first key.
fn hold_a_save(client: &mut Client) {
    run_all(client, ["CONFIG SET rdb-key-save-delay 600000000", "BGSAVE"]);
}

/// Lets the save run to its end, and returns the most memory that was seen meanwhile.
fn finish_the_save(client: &mut Client) -> usize {
    let mut peak = used_memory(client);
    assert_eq!(client.field("INFO persistence", "rdb_bgsave_in_progress"), "1");
    client.run("CONFIG SET rdb-key-save-delay 0");
    wait_until("the save ends", || {
        peak = (0..20).map(|_| used_memory(client)).fold(peak, usize::max);
        client.field("INFO persistence", "rdb_bgsave_in_progress") == "0"
    });
    assert_eq!(client.field("INFO persistence", "rdb_last_bgsave_status"), "ok");
    peak
}

/// Runs `writes` during a save. Memory may grow by a tenth and a fixed buffer, and the file must
/// answer `question` as the node did before the writes.
#[track_caller]
fn check_writes_during_a_save(server: &Server, question: &str, writes: &[&str]) {
    let mut client = server.client();
    let old_answer = client.run(question).text();
    let before = used_memory(&mut client);
    hold_a_save(&mut client);
    run_all(&mut client, writes);
    let peak = finish_the_save(&mut client);
    assert!(peak <= before + before / 10 + FIXED_BUFFER_BYTES, "memory grew from {before} to {peak}");
    assert!(client.run(question).text() != old_answer);

    let mut loaded = Server::new(NODE, &[]);
    std::fs::copy(server.path("dump.rdb"), loaded.path("dump.rdb")).unwrap();
    loaded.restart();
    assert!(loaded.run(question).text() == old_answer);
}

#[test]
fn writes_to_a_large_string_during_a_save_copy_at_most_pages() {
    let server = node(&[]);
    call(&mut server.client(), &[b"SET", b"string", &mixed(1, 16 * MIB)]);
    let writes = [
        "SETBIT string 100000000 1",
        "BITFIELD string INCRBY i64 131040 77",
        "SETRANGE string 5000000 changed",
        "APPEND string more",
    ];
    check_writes_during_a_save(&server, "DEBUG DIGEST", &writes);
}

#[test]
fn writes_to_a_large_filter_during_a_save_copy_at_most_pages() {
    let server = node(&[]);
    let mut client = server.client();
    run_all(&mut client, ["BF.RESERVE filter 0.01 12000000"]);
    for index in 0..15 {
        let end = (index + 1) * MIB + 1;
        call(&mut client, &[b"BF.LOADCHUNK", b"filter", end.to_string().as_bytes(), &vec![0x11; MIB]]);
    }
    run_all(&mut client, ["BF.MADD filter old older"]);
    let question = "BF.MEXISTS filter old older a b c d e f g h";
    check_writes_during_a_save(&server, question, &["BF.MADD filter a b c d e f g h"]);
}

#[test]
fn writes_to_a_long_pending_list_during_a_save_copy_only_a_few_nodes() {
    let server = node(&[]);
    let fill = "EVAL \"for n = 1, 10000 do redis.call('xadd', KEYS[1], n .. '-1', 'f', 'v') end\" 1 stream";
    let mut client = server.client();
    run_all(&mut client, [fill]);
    for group in 0..20 {
        run_all(&mut client, [format!("XGROUP CREATE stream g{group} 0")]);
        let read = |consumer| format!("XREADGROUP GROUP g{group} c{consumer} COUNT 1000 STREAMS stream >");
        run_all(&mut client, (0..10).map(read));
    }
    let writes = [
        "XACK stream g0 5000-1",
        "XCLAIM stream g0 another 0 9000-1",
        "XGROUP DELCONSUMER stream g0 c1",
        "XGROUP CREATE stream new $",
        "XADD stream * f v",
    ];
    check_writes_during_a_save(&server, "XPENDING stream g0", &writes);
}

#[test]
fn writes_to_a_hash_with_many_times_during_a_save_copy_only_a_few_nodes() {
    let server = node(&[]);
    let mut client = server.client();
    let name = |number: usize| format!("{number:0>200}");
    for batch in 0..50 {
        let pairs = (batch * 1000..(batch + 1) * 1000).flat_map(|number| [name(number), "v".into()]);
        let head = ["HSETEX", "hash", "PXAT", "4102444800000", "FIELDS", "1000"].map(String::from);
        assert_eq!(client.call(&head.into_iter().chain(pairs).collect::<Vec<_>>()).integer(), 1);
    }
    let question = format!("HPEXPIRETIME hash FIELDS 3 {} {} {}", name(1), name(2), name(3));
    let writes = [format!("HEXPIRE hash 9999 FIELDS 1 {}", name(1)), format!("HDEL hash {}", name(2))];
    check_writes_during_a_save(&server, &question, &writes.each_ref().map(String::as_str));
}

/// Few enough for a debug build. If each copied a part of the value, they would touch nearly all of it.
const SCATTERED_WRITES: usize = 3000;

/// Sends `write` with a random number below `end` each time, during a save.
/// Each may add `max_bytes`, which must be given back afterwards, and the file must answer `question`
/// as the node did before.
#[track_caller]
fn check_scattered_writes(
    server: &Server,
    question: &str,
    end: usize,
    max_bytes: usize,
    write: impl Fn(usize) -> String,
) {
    /// The value's list of parts, the first and last segments of a table, and a connection's buffers.
    const FIXED_BYTES: usize = MIB;
    let mut rng = fastrand::Rng::with_seed(6);
    let mut client = server.client();
    let old_answer = client.run(question).text();
    let before = used_memory(&mut client);
    hold_a_save(&mut client);
    for _ in 0..SCATTERED_WRITES / 100 {
        run_all(&mut client, (0..100).map(|_| write(rng.usize(..end))));
    }
    let held = used_memory(&mut client);
    println!("{}: {} bytes a write", write(0), held.saturating_sub(before) / SCATTERED_WRITES);
    assert!(held <= before + SCATTERED_WRITES * max_bytes + FIXED_BYTES, "memory grew from {before} to {held}");
    let new_answer = client.run(question).text();
    assert_ne!(new_answer, old_answer);
    finish_the_save(&mut client);
    wait_until("the memory is given back", || used_memory(&mut client) < before + held.saturating_sub(before) / 2);
    assert_eq!(client.run(question).text(), new_answer);

    let mut loaded = Server::new(NODE, &[]);
    std::fs::copy(server.path("dump.rdb"), loaded.path("dump.rdb")).unwrap();
    loaded.restart();
    assert_eq!(loaded.run(question).text(), old_answer);
}

const ELEMENTS: usize = 40_000;

fn element(number: usize) -> String {
    format!("{number:0>200}")
}

/// A node that has run `command` with the arguments for each of [`ELEMENTS`] numbers, 500 at a time.
fn with_many_elements(command: &str, arguments: impl Fn(usize) -> Vec<String>) -> Server {
    let server = node(&[]);
    let mut client = server.client();
    for start in (0..ELEMENTS).step_by(500) {
        let request = command.split(' ').map(String::from).chain((start..start + 500).flat_map(&arguments));
        assert!(!client.call(&request.collect::<Vec<_>>()).is_error());
    }
    server
}

#[test]
fn scattered_writes_to_a_string_during_a_save_add_little_each() {
    let server = node(&[]);
    call(&mut server.client(), &[b"SET", b"value", &vec![0; 16 * MIB]]);
    check_scattered_writes(&server, "DEBUG DIGEST", 16 * MIB - 10, 200, |at| match at % 3 {
        0 => format!("SETBIT value {} 1", 8 * at),
        1 => format!("BITFIELD value INCRBY u40 {} 77", 8 * at),
        _ => format!("SETRANGE value {at} changed"),
    });
}

#[test]
fn scattered_writes_to_a_filter_during_a_save_add_little_each() {
    let server = node(&[]);
    let mut client = server.client();
    run_all(&mut client, ["BF.RESERVE value 0.01 12000000"]);
    for index in 0..15 {
        let end = (index + 1) * MIB + 1;
        call(&mut client, &[b"BF.LOADCHUNK", b"value", end.to_string().as_bytes(), &vec![0x11; MIB]]);
    }
    check_scattered_writes(&server, "DEBUG DIGEST", usize::MAX, 700, |item| format!("BF.ADD value {item}"));
}

#[test]
fn scattered_writes_to_a_set_during_a_save_add_little_each() {
    let server = with_many_elements("SADD value", |number| vec![element(number)]);
    check_scattered_writes(&server, "DEBUG DIGEST", ELEMENTS, 500, |number| match number % 2 {
        0 => format!("SADD value {number}"),
        _ => format!("SREM value {}", element(number)),
    });
}

#[test]
fn scattered_writes_to_a_hash_with_times_during_a_save_add_little_each() {
    let fill = "HSETEX value PXAT 4102444800000 FIELDS 500";
    let server = with_many_elements(fill, |number| vec![number.to_string(), element(number)]);
    check_scattered_writes(&server, "DEBUG DIGEST", ELEMENTS, 1000, |number| match number % 3 {
        0 => format!("HSET value {number} new"),
        1 => format!("HDEL value {number}"),
        _ => format!("HPEXPIREAT value {} FIELDS 1 {number}", 4_202_444_800_000 + number),
    });
}

#[test]
fn scattered_writes_to_a_sorted_set_during_a_save_add_little_each() {
    let server = with_many_elements("ZADD value", |number| vec![number.to_string(), element(number)]);
    check_scattered_writes(&server, "DEBUG DIGEST", ELEMENTS, 1000, |number| {
        format!("ZINCRBY value 777 {}", element(number))
    });
}

#[test]
fn scattered_writes_to_a_list_during_a_save_add_little_each() {
    let server = with_many_elements("RPUSH value", |number| vec![element(number)]);
    check_scattered_writes(&server, "DEBUG DIGEST", ELEMENTS, 500, |index| {
        format!("LSET value {index} {}", element(0))
    });
}

#[test]
fn scattered_acknowledgements_during_a_save_add_little_each() {
    const ENTRIES: usize = 20_000;
    const GROUPS: usize = 8;
    let server = node(&[]);
    let mut client = server.client();
    let fill = format!("EVAL \"for n = 1, {ENTRIES} do redis.call('xadd', KEYS[1], n .. '-1', 'f', 'v') end\" 1 value");
    run_all(&mut client, [fill]);
    for group in 0..GROUPS {
        run_all(&mut client, [format!("XGROUP CREATE value g{group} 0")]);
        run_all(
            &mut client,
            vec![format!("XREADGROUP GROUP g{group} reader COUNT 1000 STREAMS value >"); ENTRIES / 1000],
        );
    }
    let acknowledge = |number| format!("XACK value g{} {}-1", number / ENTRIES, number % ENTRIES);
    check_scattered_writes(&server, "XINFO GROUPS value", GROUPS * ENTRIES, 1300, acknowledge);
}

/// A node with one key of 160 elements of 100 KB, each of which `command` adds.
fn with_large_elements(command: impl Fn(&[u8], &[u8]) -> Vec<Vec<u8>>) -> Server {
    let server = node(&[]);
    let mut client = server.client();
    for number in 0..160 {
        assert!(!client.call(&command(number.to_string().as_bytes(), &mixed(number, 100_000))).is_error());
    }
    server
}

#[test]
fn writes_to_a_hash_during_a_save_copy_none_of_its_large_fields() {
    let server = with_large_elements(|name, value| [b"HSET", &b"hash"[..], name, value].map(Vec::from).into());
    check_writes_during_a_save(&server, "DEBUG DIGEST", &["HSET hash new v", "HDEL hash 7"]);
}

#[test]
fn writes_to_a_set_during_a_save_copy_none_of_its_large_members() {
    let server = with_large_elements(|_, member| [b"SADD", &b"set"[..], member].map(Vec::from).into());
    check_writes_during_a_save(&server, "DEBUG DIGEST", &["SADD set new"]);
}

/// A node with one key, to which `command` has added one element of 12 MB.
fn with_a_huge_element(command: &str) -> Server {
    let server = node(&[]);
    let element = mixed(2, 12 * MIB);
    call(&mut server.client(), &command.split(' ').map(str::as_bytes).chain([&element[..]]).collect::<Vec<_>>());
    server
}

#[test]
fn writes_beside_a_huge_list_element_during_a_save_do_not_copy_it() {
    let server = with_a_huge_element("RPUSH list");
    check_writes_during_a_save(&server, "DEBUG DIGEST", &["RPUSH list last", "LPUSH list first", "LSET list 1 small"]);
}

#[test]
fn writes_beside_a_huge_stream_entry_during_a_save_do_not_copy_it() {
    let server = with_a_huge_element("XADD stream 1-1 name");
    let writes = ["XTRIM stream MAXLEN 5", "XDEL stream 1-2", "XADD stream * name value"];
    check_writes_during_a_save(&server, "DEBUG DIGEST", &writes);
}

#[test]
fn a_huge_sorted_set_member_is_saved_without_a_copy() {
    let server = with_a_huge_element("ZADD scores 1");
    check_writes_during_a_save(&server, "DEBUG DIGEST", &["ZADD scores 2 new"]);
}

#[test]
fn giving_a_huge_field_a_time_during_a_save_does_not_copy_it() {
    let server = with_a_huge_element("HSET hash field");
    check_writes_during_a_save(&server, "DEBUG DIGEST", &["HEXPIRE hash 9999 FIELDS 1 field"]);
}

#[test]
fn a_string_that_was_mostly_rewritten_during_a_save_shrinks_again_by_itself_under_any_name() {
    let server = node(&[]);
    let mut client = server.client();
    call(&mut client, &[b"SET", b"string", &vec![b'a'; 16 * MIB]]);
    let before = used_memory(&mut client);
    hold_a_save(&mut client);
    for index in 0..12 {
        call(&mut client, &[b"SETRANGE", b"string", (index * MIB).to_string().as_bytes(), &vec![b'b'; MIB]]);
    }
    run_all(&mut client, ["RENAME string renamed", "SWAPDB 0 3", "SELECT 3"]);
    let held = used_memory(&mut client);
    assert!((before + 11 * MIB..before + 14 * MIB).contains(&held), "memory grew from {before} to {held}");
    finish_the_save(&mut client);
    wait_until("the memory is given back", || used_memory(&mut client) < before + 2 * MIB);
    assert!(client.run("GET renamed").bytes() == [vec![b'b'; 12 * MIB], vec![b'a'; 4 * MIB]].concat());
}

#[test]
fn a_string_that_arrives_by_appends_never_takes_much_more_than_its_length() {
    let server = node(&[]);
    let mut client = server.client();
    let empty = used_memory(&mut client);
    let piece = mixed(3, MIB / 4);
    for count in 1..=80 {
        call(&mut client, &[b"APPEND", b"string", &piece]);
        let grown = used_memory(&mut client).saturating_sub(empty);
        assert!(grown < count * piece.len() / 10 * 11 + 2 * MIB, "{count} pieces take {grown} bytes");
    }
    assert!(client.run("GET string").bytes() == piece.repeat(80));
}

#[test]
fn a_string_in_pages_answers_every_command_as_one_in_a_single_piece_does() {
    const LEN: usize = 1_200_000;
    let server = node(&[]);
    let mut client = server.client();
    let mut rng = fastrand::Rng::with_seed(4);
    // Long runs of zeros and of ones make the searches cross pages.
    let start = [vec![0; 300_000], mixed(5, 200_000), vec![0xff; 300_000], vec![0; 400_000]].concat();
    call(&mut client, &[b"SET", b"flat", &start]);
    call(&mut client, &[b"SET", b"paged", &start[..700_001]]);
    call(&mut client, &[b"APPEND", b"paged", &start[700_001..750_000]]);
    // The copy holds the first buffer, so writes to it become patches.
    run_all(&mut client, ["COPY paged holder"]);
    call(&mut client, &[b"APPEND", b"paged", &start[750_000..800_000]]);
    client.run(&format!("SETBIT paged {} 0", 8 * LEN - 1));
    for _ in 0..400 {
        let mut offset = || match rng.bool() {
            true => rng.usize(..LEN - 20),
            false => [0, 700_001][rng.usize(..2)] + 16_384 * rng.usize(1..30) - rng.usize(..9),
        };
        let [a, b] = [offset(), offset()];
        let bit = 8 * a + rng.usize(..8);
        let flag = rng.u8(..2);
        let line = match rng.u8(..20) {
            0..2 => format!("SETBIT @ {bit} {flag}"),
            2 => format!("SETRANGE @ {a} overwritten"),
            3..5 => format!("BITFIELD @ INCRBY i61 {bit} {} GET u13 {}", rng.i64(..), 8 * b),
            5..7 => format!("GETBIT @ {bit}"),
            7..9 => format!("BITCOUNT @ {a} {b}"),
            9 => format!("BITCOUNT @ {bit} {} BIT", bit + rng.usize(..200_000)),
            10..13 => format!("BITPOS @ {flag} {a}"),
            13..15 => format!("BITPOS @ {flag} {bit} {} BIT", 8 * b + 3),
            15..18 => format!("GETRANGE @ {a} {}", a + rng.usize(..40_000)),
            18 => format!("GETRANGE @ {} -{}", a / 20, b / 20),
            _ => ["STRLEN @", "INCR @", "INCRBYFLOAT @ 1", "PFCOUNT @", "MGET @", "DUMP @"][rng.usize(..6)].into(),
        };
        let [flat, paged] = ["flat", "paged"].map(|key| client.run(&line.replace('@', key)));
        assert!(flat.frame() == paged.frame(), "{line}");
    }
    run_all(&mut client, ["BITOP XOR difference flat paged"]);
    assert_eq!(client.run("BITCOUNT difference").integer(), 0);
    let whole = client.run("GET flat").bytes();
    assert_eq!(client.call(&[b"SET", &b"paged"[..], b"x", b"IFEQ", &whole]), "OK");
    assert!(client.run("GET holder").bytes() == start[..750_000]);
    let before = digest(&server);
    run_all(&mut client, ["DEBUG RELOAD"]);
    assert_eq!(digest(&server), before);
}
