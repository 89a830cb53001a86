//! RDB files.

use keyfleet_testkit::{Server, peers, wait_until};

use crate::workload::{digest, write_at_random};
use crate::{NODE, node};

const HASH_FIELDS: &str = "EVAL \"local all = {} \
    for _, key in ipairs(redis.call('keys', '*')) do for _, field in ipairs(redis.call('hkeys', key)) do \
        local at = redis.call('hpexpiretime', key, 'fields', 1, field)[1] \
        table.insert(all, table.concat({key, field, redis.call('hget', key, field), at}, ' ')) \
    end end table.sort(all) return all\" 0";

fn load(program: impl Into<std::path::PathBuf>, file: &std::path::Path) -> Server {
    let mut server = Server::new(program, &[]);
    std::fs::copy(file, server.path("dump.rdb")).unwrap();
    server.restart();
    server
}

#[test]
fn sigterm_saves_and_the_next_start_has_the_data() {
    let mut server = node(&["--save", "3600 1"]);
    write_at_random(&server, 1, 3000);
    let before = digest(&server);
    assert!(server.stop().success());
    server.restart();
    assert_eq!(digest(&server), before);
}

#[test]
fn files_go_to_and_from_real_servers() {
    for peer in peers() {
        let theirs = Server::start(&peer, &[]);
        write_at_random(&theirs, 2, 5000);
        assert_eq!(theirs.run("SAVE"), "OK");
        let ours = load(NODE, &theirs.path("dump.rdb"));
        assert_eq!(digest(&ours), digest(&theirs), "from {peer:?}");
        write_at_random(&ours, 3, 5000);
        assert_eq!(ours.run("SAVE"), "OK");
        assert_eq!(digest(&load(&peer, &ours.path("dump.rdb"))), digest(&ours), "to {peer:?}");
    }
}

#[test]
fn a_background_save_holds_the_instant_at_which_it_began() {
    let server = node(&["--rdb-key-save-delay", "20"]);
    server.run("DEBUG POPULATE 10000");
    write_at_random(&server, 4, 2000);
    let before = digest(&server);
    let changes = (0..10_000).step_by(7).map(|n| format!("{} key:{n}", if n % 2 == 0 { "DEL" } else { "GETDEL" }));
    server.client().run_all(["BGSAVE".to_owned(), "SWAPDB 0 1".into(), "SELECT 1".into()].into_iter().chain(changes));
    write_at_random(&server, 5, 2000);
    server.run("FLUSHDB");
    wait_until("the save ends", || server.info("rdb_bgsave_in_progress") == "0");
    assert_eq!(digest(&load(NODE, &server.path("dump.rdb"))), before);
}

#[test]
fn a_damaged_file_is_refused_with_its_offset_and_left_as_it_was() {
    let mut server = node(&["--save", "3600 1"]);
    server.run("DEBUG POPULATE 100");
    server.stop();
    let mut bytes = std::fs::read(server.path("dump.rdb")).unwrap();
    bytes.truncate(500);
    std::fs::write(server.path("dump.rdb"), &bytes).unwrap();
    server.spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("at offset 500"), "{}", server.log());
    assert_eq!(std::fs::read(server.path("dump.rdb")).unwrap(), bytes);
    let check = std::process::Command::new(NODE).arg("check-rdb").arg(server.path("dump.rdb")).output().unwrap();
    assert!(!check.status.success() && String::from_utf8_lossy(&check.stdout).contains("the data ends too early"));
}

#[test]
fn while_it_loads_the_node_answers_loading_and_a_sigterm_leaves_the_file_alone() {
    let mut server = node(&["--save", "3600 1"]);
    server.run("DEBUG POPULATE 1000");
    server.stop();
    let saved = std::fs::read(server.path("dump.rdb")).unwrap();
    server.args.extend(["--key-load-delay".into(), "100000".into()]);
    server.spawn();
    wait_until("it listens", || keyfleet_testkit::Client::connect(server.port).is_ok());
    assert!(server.run("GET key:1").text().starts_with("-LOADING"));
    assert_eq!(server.info("loading_total_bytes"), saved.len().to_string());
    wait_until("the log shows progress", || server.log().contains(&format!(" of {} bytes so far", saved.len())));
    assert!(server.stop().success());
    assert_eq!(std::fs::read(server.path("dump.rdb")).unwrap(), saved);
}

#[test]
fn while_saves_fail_writes_and_shutdown_are_refused_and_then_they_resume() {
    let server = node(&["--save", "3600 1"]);
    server.run("SET a 1");
    std::fs::create_dir(server.path("dump.rdb")).unwrap();
    assert!(server.run("SAVE").text().contains("Is a directory"));
    assert!(server.run("SET a 2").text().starts_with("-MISCONF"));
    assert!(server.run("SHUTDOWN").is_error());
    assert_eq!(server.run("GET a"), "1");
    std::fs::remove_dir(server.path("dump.rdb")).unwrap();
    wait_until("writes resume", || server.run("SET a 2") == "OK");
}

/// The files are not ours, so they are not in the repository.
#[test]
fn sample_files_load_to_what_a_real_server_loads() {
    let Some(folder) = keyfleet_testkit::shared_folder("rdb-samples") else { return };
    let samples = std::fs::read_dir(folder).unwrap();
    for path in
        samples.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|end| end == "rdb"))
    {
        let ours = load(NODE, &path);
        // A peer that is too old for the file ends, and the next is tried.
        let theirs = peers().into_iter().rev().find_map(|peer| {
            let mut theirs = Server::new(peer, &[]);
            std::fs::copy(&path, theirs.path("dump.rdb")).unwrap();
            theirs.spawn();
            wait_until("it loads or ends", || {
                theirs.exit_status().is_some() || theirs.log().contains("Ready to accept")
            });
            theirs.exit_status().is_none().then_some(theirs)
        });
        match theirs {
            // Valkey's digest leaves out the times of hash fields, which are what its own format adds.
            Some(theirs) if std::fs::read(&path).unwrap().starts_with(b"VALKEY") => {
                assert_eq!(ours.run(HASH_FIELDS), theirs.run(HASH_FIELDS));
                assert_ne!(ours.run(HASH_FIELDS), "[]");
            }
            // Its digest prints scores with more digits, so it compares the file with our copy of it.
            Some(theirs) if theirs.info("redis_version").starts_with("7.0.") => {
                assert_eq!(ours.run("SAVE"), "OK");
                assert_eq!(digest(&load(&theirs.program, &ours.path("dump.rdb"))), digest(&theirs), "{path:?}");
            }
            Some(theirs) => wait_until(&format!("{path:?} is the same on both"), || digest(&ours) == digest(&theirs)),
            None => keyfleet_testkit::skip("newer-peer", &format!("{path:?} loads, but no peer reads it")),
        }
    }
}
