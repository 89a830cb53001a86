use std::fs;

use keyfleet_mover::{Mover, Stage, Work};
use keyfleet_testkit::{peers, wait_until};

use crate::harness::{Group, assert_ends, await_end, files_in, node};

#[test]
fn three_shards_restore_into_five_and_into_one_server_with_equal_values_and_times() {
    let (source, dir) = (Group::cluster(&node(), 3), tempfile::tempdir().unwrap());
    let access = files_in(dir.path());
    assert_ends(source.back_up("file:///a/b", "1", &access), Stage::Done, "");
    let source = source.filled();
    source.run_all(["HSET session a 1 b 2", "HEXPIRE session 7000 FIELDS 1 a", "BF.ADD seen x"]);
    assert_ends(source.back_up("file:///a/b", "2", &access), Stage::Done, "");
    for (target, url) in [(Group::cluster(&node(), 5), "file:///a/b/2"), (Group::single(&node(), &[]), "file:///a")] {
        assert_ends(target.restore(url, &access), Stage::Done, "file:///a/b/2");
        target.assert_equals(&source);
        target.run_all(["SET later 1"]);
        assert_ends(target.restore(url, &access), Stage::Skipped, "already hold data");
        assert_eq!(target.contents().len(), source.contents().len() + 1);
    }
}

#[test]
fn a_dump_of_real_redis_restores_but_its_second_database_does_not_fit_a_cluster() {
    let cluster = Group::cluster(&node(), 2);
    for peer in peers() {
        let source = Group::single(&peer, &[]).filled();
        source.run_all(["SELECT 3", "SET other 1", "SAVE"]);
        let (access, single) = (files_in(source.servers[0].dir()), Group::single(&node(), &[]));
        assert_ends(single.restore("file:///dump.rdb", &access), Stage::Done, "");
        single.assert_equals(&source);
        assert_eq!(single.servers[0].client().run_all(["SELECT 3", "GET other"])[1], "1");
        assert_ends(cluster.restore("file:///dump.rdb", &access), Stage::Failed, "keys in database 3");
        assert!(cluster.contents().is_empty());
    }
}

#[test]
fn a_damaged_backup_is_refused_with_the_cause_and_leaves_the_nodes_empty() {
    let (source, target, dir) =
        (Group::single(&node(), &[]).filled(), Group::single(&node(), &[]), tempfile::tempdir().unwrap());
    let access = files_in(dir.path());
    assert_ends(source.back_up("file:///x", "1", &access), Stage::Done, "");
    type Harm = fn(&mut Vec<u8>);
    let harms: [(&str, Harm, &str); 6] = [
        ("shard-0.rdb", |file| *file.last_mut().unwrap() ^= 1, "wrong RDB checksum"),
        ("shard-0.rdb", |file| file.rchunks_mut(8).next().unwrap().fill(0), "SHA-256"),
        ("shard-0.rdb", |file| file.truncate(100), "it has 100 bytes"),
        ("shard-0.rdb", |file| file[0] = b'X', "not an RDB file"),
        ("manifest.json", |file| file.truncate(20), "manifest.json is damaged"),
        (
            "manifest.json",
            |file| *file = String::from_utf8_lossy(file).replace("0-16383", "1-16383").into(),
            "each slot once",
        ),
    ];
    for (name, harm, cause) in harms {
        let path = dir.path().join("x/1").join(name);
        let (good, mut bad) = (fs::read(&path).unwrap(), fs::read(&path).unwrap());
        harm(&mut bad);
        fs::write(&path, bad).unwrap();
        assert_ends(target.restore("file:///x", &access), Stage::Failed, cause);
        assert_eq!(
            [target.servers[0].run("DBSIZE").text(), target.servers[0].run("FUNCTION LIST").text()],
            ["0", "[]"]
        );
        fs::write(&path, good).unwrap();
    }
    assert_ends(source.back_up("file:///y", "1", &access), Stage::Done, "");
    for (url, cause) in [("file:///", "several resources"), ("file:///z", "no whole backup"), ("file:///../x", "'..'")]
    {
        assert_ends(target.restore(url, &access), Stage::Failed, cause);
    }
}

#[test]
fn data_that_does_not_fit_is_refused_and_not_evicted() {
    let (source, dir) = (Group::single(&node(), &[]), tempfile::tempdir().unwrap());
    source.run_all(["DEBUG POPULATE 2000 key 10000"]);
    assert_ends(source.back_up("file:///", "1", &files_in(dir.path())), Stage::Done, "");
    let target = Group::single(&node(), &["--maxmemory", "10mb", "--maxmemory-policy", "allkeys-lru"]);
    assert_ends(target.restore("file:///1", &files_in(dir.path())), Stage::Failed, "does not fit");
}

#[test]
fn what_an_interrupted_mover_left_is_replaced_even_after_a_restart() {
    let (first, second, dir) =
        (Group::single(&node(), &[]), Group::single(&node(), &[]).filled(), tempfile::tempdir().unwrap());
    let mut target = Group::single(&node(), &["--appendonly", "yes"]);
    first.run_all(["SET stale 1"]);
    let work = Work::Import { host: "127.0.0.1".into(), port: first.servers[0].port, tls: false };
    let mover = Mover::start(target.task(work), Default::default());
    wait_until("it follows", || mover.report().stage == Stage::Following);
    target.servers[0].stop();
    assert_ends(await_end(&mover), Stage::Interrupted, "the link to");
    target.servers[0].restart();

    assert_eq!(target.servers[0].run("GET stale"), "1");
    assert_ends(second.back_up("file:///", "1", &files_in(dir.path())), Stage::Done, "");
    assert_ends(target.restore("file:///1", &files_in(dir.path())), Stage::Done, "");
    target.assert_equals(&second);
}
