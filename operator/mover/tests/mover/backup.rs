use std::fs;
use std::path::Path;

use keyfleet_mover::{Retention, Stage, Work};
use keyfleet_testkit::{Server, peers};

use crate::harness::{Group, assert_ends, files_in, node, run};

fn folders(path: &Path) -> Vec<String> {
    let entries = fs::read_dir(path).unwrap().flatten().filter(|entry| entry.path().join("manifest.json").exists());
    let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_snapshot_comes_from_a_replica_that_works_and_redis_can_load_it() {
    let (source, dir) = (Group::single(&node(), &[]).filled(), tempfile::tempdir().unwrap());
    let (mut dead, replica) = (Server::start(node(), &[]), Server::start(node(), &["--repl-diskless-sync", "no"]));
    dead.kill();
    replica.follow(&source.servers[0]);
    let mut task = source.task(Work::Backup { url: "file:///".into(), name: "one".into(), retention: None });
    task.shards[0].replicas = vec![dead.address(), replica.address()];
    assert_ends(run(task, &files_in(dir.path())), Stage::Done, "file:///one");
    assert_eq!([source.servers[0].info("sync_full"), replica.info("sync_full")], ["1", "1"]);

    for peer in peers() {
        let folder = dir.path().join("one");
        Group::single(&peer, &["--dir", folder.to_str().unwrap(), "--dbfilename", "shard-0.rdb"])
            .assert_equals(&source);
    }
}

#[test]
fn retention_counts_only_whole_backups_of_its_own_series_and_a_failure_removes_nothing() {
    let (mut source, dir) = (Group::single(&node(), &[]), tempfile::tempdir().unwrap());
    let take = |source: &Group, name: &str, series: Option<&str>| {
        let retention = series.map(|series| Retention { series: series.into(), keep: 2 });
        run(source.task(Work::Backup { url: "file:///".into(), name: name.into(), retention }), &files_in(dir.path()))
    };
    for (name, series) in [("1", None), ("2", Some("earlier")), ("3", Some("s")), ("4", Some("s")), ("5", Some("s"))] {
        assert_ends(take(&source, name, series), Stage::Done, "");
    }
    assert_eq!(folders(dir.path()), ["1", "2", "4", "5"]);
    fs::remove_file(dir.path().join("5/shard-0.rdb")).unwrap();
    assert_ends(take(&source, "6", Some("s")), Stage::Done, "");
    source.servers[0].kill();
    assert_ends(take(&source, "7", Some("s")), Stage::Interrupted, "refused");
    assert_eq!(folders(dir.path()), ["1", "2", "4", "5", "6"]);
}

#[test]
fn a_slot_that_someone_is_moving_fails_the_backup_and_leaves_no_file() {
    let (source, dir) = (Group::cluster(&node(), 2).filled(), tempfile::tempdir().unwrap());
    source.servers[0].run(&format!("CLUSTER SETSLOT 0 MIGRATING {}", source.servers[1].run("CLUSTER MYID").text()));
    assert_ends(source.back_up("file:///", "one", &files_in(dir.path())), Stage::Interrupted, "are moving");
    assert_eq!(fs::read_dir(dir.path().join("one")).into_iter().flatten().count(), 0);
}
