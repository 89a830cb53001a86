//! The append-only file.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use keyfleet_testkit::{Server, peers, wait_until};

use crate::workload::{digest, write_at_random};
use crate::{NODE, node};

const ON: &[&str] = &["--appendonly", "yes"];
const SET_A: &str = "*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n";

fn wait_for_rewrite(server: &Server) {
    wait_until("the rewrite ends", || {
        ["aof_rewrite_in_progress", "aof_rewrite_scheduled"].iter().all(|field| server.info(field) == "0")
    });
}

fn load_copy(program: impl Into<PathBuf>, from: &Server) -> Server {
    let mut server = Server::new(program, ON);
    std::fs::create_dir(server.path("appendonlydir")).unwrap();
    for file in std::fs::read_dir(from.path("appendonlydir")).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), server.path("appendonlydir").join(file.file_name())).unwrap();
    }
    server.restart();
    server
}

fn with_single_file(contents: &str) -> Server {
    let server = Server::new(NODE, ON);
    std::fs::write(server.path("appendonly.aof"), contents).unwrap();
    server
}

#[test]
fn folders_go_to_and_from_real_servers() {
    for peer in peers() {
        for (writer, reader) in [(&*peer, Path::new(NODE)), (Path::new(NODE), &*peer)] {
            let mut server = Server::start(
                writer,
                if writer == NODE { &["--appendonly", "yes", "--safe-restart", "yes"] } else { ON },
            );
            write_at_random(&server, 1, 3000);
            server.run("BGREWRITEAOF");
            write_at_random(&server, 2, 3000);
            wait_for_rewrite(&server);
            let before = digest(&server);
            server.stop();
            assert_eq!(digest(&load_copy(reader, &server)), before, "from {writer:?} to {reader:?}");
        }
    }
}

#[test]
fn turning_it_on_over_an_rdb_file_loses_nothing_and_then_it_wins() {
    let mut server = node(&["--save", "3600 1"]);
    server.run("SET old 1");
    server.stop();
    server.args = ["--appendonly", "yes", "--appendfsync", "always"].map(String::from).into();
    server.restart();
    server.run("SET new 2");
    server.restart();
    assert_eq!(server.run("MGET old new"), "[1, 2]");
}

#[test]
fn a_new_node_never_says_that_it_is_loading() {
    let mut server = Server::new(NODE, &["--appendonly", "yes"]);
    server.spawn();
    wait_until("it listens", || {
        let Ok(mut client) = server.connect() else { return false };
        assert_eq!(client.run("SET first 1"), "OK");
        true
    });
}

#[test]
fn it_can_be_turned_on_and_off_while_running() {
    let mut server = node(&[]);
    for seed in 0..3 {
        assert_eq!(server.run("CONFIG SET appendonly no"), "OK");
        write_at_random(&server, seed, 500);
        assert_eq!(server.run("CONFIG SET appendonly yes"), "OK");
        write_at_random(&server, seed + 10, 500);
    }
    assert_eq!(server.client().run_all(["SET last 1", "WAITAOF 1 0 0"]), ["OK", "[1, 0]"]);
    let before = digest(&server);
    server.kill();
    assert_eq!(digest(&load_copy(NODE, &server)), before);
}

#[test]
fn a_single_file_is_upgraded_and_any_torn_tail_is_trimmed() {
    let open_transaction = format!("*1\r\n$5\r\nMULTI\r\n{}", SET_A.replace('1', "2").replace("$2", "$1"));
    for tail in [
        "",
        "*",
        "*3\r\n$3\r\nSE",
        "*2\r\n$999999999999\r\nx",
        "*3\r\n$3\r\nS\0\0\0\0\0\0",
        "\0\0\0",
        &open_transaction,
    ] {
        let mut server = with_single_file(&format!("{SET_A}{tail}"));
        server.restart();
        assert_eq!(server.client().run_all(["GET a", "SET b 1"]), ["1", "OK"], "{tail:?}");
        server.stop();
        assert_eq!(std::fs::read_to_string(server.path("appendonlydir/appendonly.aof")).unwrap(), SET_A);
        server.restart();
        assert_eq!(server.run("MGET a b"), "[1, 1]");
    }
}

#[test]
fn damage_in_the_middle_is_refused_with_its_offset_until_it_is_fixed() {
    let contents = format!("{SET_A}nonsense\r\n{SET_A}");
    let mut server = with_single_file(&contents);
    server.spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("at offset 27: expected * and a count"), "{}", server.log());
    assert_eq!(std::fs::read_to_string(server.path("appendonly.aof")).unwrap(), contents);

    std::fs::write(server.path("answer"), "y\n").unwrap();
    let mut fix = std::process::Command::new(NODE);
    fix.args(["check-aof", "--fix"])
        .arg(server.path("appendonly.aof"))
        .stdin(std::fs::File::open(server.path("answer")).unwrap());
    assert!(fix.output().unwrap().status.success());
    server.restart();
    assert_eq!(server.run("GET a"), "1");
}

#[test]
fn with_timestamps_it_can_be_cut_back_to_before_a_mistake() {
    let mut server = node(&["--appendonly", "yes", "--aof-timestamp-enabled", "yes"]);
    let second = |server: &Server| server.info("server_time_usec").parse::<u64>().unwrap() / 1_000_000;
    server.run("SET a 1");
    let good = second(&server);
    wait_until("a second has passed", || second(&server) > good);
    server.run("FLUSHALL");
    server.stop();
    let mut cut = std::process::Command::new(NODE);
    cut.args(["check-aof", "--truncate-to-timestamp", &good.to_string()])
        .arg(server.path("appendonlydir/appendonly.aof.manifest"));
    assert!(cut.output().unwrap().status.success());
    server.restart();
    assert_eq!(server.run("GET a"), "1");
}

#[test]
fn while_the_file_cannot_grow_writes_are_refused_and_none_is_acknowledged_or_lost() {
    let mut server = node(&["--appendonly", "yes", "--appendfsync", "always"]);
    server.limit_file_size(Some(1000));
    let mut writer = server.client();
    writer.send(&format!("SET a {}", "x".repeat(2000))).unwrap();
    wait_until("it reports the fault", || server.info("aof_last_write_status") == "err");
    assert!(server.run("SET b 1").text().starts_with("-MISCONF Errors writing to the AOF file: File too large"));
    writer.stream.set_nonblocking(true).unwrap();
    assert!(writer.receive().is_err());
    writer.stream.set_nonblocking(false).unwrap();
    server.limit_file_size(None);
    assert_eq!(writer.receive().unwrap(), "OK");
    wait_until("writes resume", || server.run("SET b 1") == "OK");
    server.restart();
    assert_eq!(server.client().run_all(["STRLEN a", "GET b"]), ["2000", "1"]);
}

/// Kills the node at random moments while a client counts, with rewrites going on most of the
/// time. Returns the longest stretch of acknowledged writes that was lost.
fn longest_loss_over_kills(policy: &str) -> Option<Duration> {
    let rounds = std::env::var("KEYFLEET_KILL_ROUNDS").map_or(10, |rounds| rounds.parse().unwrap());
    let mut server = node(&["--appendonly", "yes", "--appendfsync", policy, "--rdb-key-save-delay", "50"]);
    server.client().run_all((0..200).map(|n| format!("SET filler:{n} {n}")));
    let mut rng = fastrand::Rng::with_seed(1);
    let losses = (0..rounds).filter_map(|_| {
        let mut client = server.client();
        let counter = std::thread::spawn(move || {
            let next = |turn: u32| {
                (turn % 20 == 5).then(|| client.try_run("BGREWRITEAOF"));
                Some((client.try_run("INCR counter").ok()?.integer(), Instant::now()))
            };
            (0..).map_while(next).collect::<Vec<_>>()
        });
        std::thread::sleep(Duration::from_millis(rng.u64(..150)));
        server.kill();
        let acknowledged = counter.join().unwrap();
        server.restart();
        let kept = server.run("INCRBY counter 0").integer();
        assert_eq!(server.run("DBSIZE"), "201");
        let first_lost = acknowledged.iter().find(|(count, _)| *count > kept)?;
        Some(acknowledged.last()?.1 - first_lost.1)
    });
    losses.max()
}

#[test]
fn under_always_no_kill_loses_an_acknowledged_write() {
    assert_eq!(longest_loss_over_kills("always"), None);
}

#[test]
fn under_everysec_no_kill_loses_more_than_two_seconds() {
    assert!(longest_loss_over_kills("everysec").unwrap_or_default() <= Duration::from_secs(2));
}
