//! Backups, restores and imports, as a resource's status tells of them.

use std::path::Path;

use keyfleet_crds::{BootstrapPhase, Kind};
use keyfleet_testkit::Server;
use rustix::process::Signal;
use serde_json::json;

use crate::access::secret;
use crate::harness::{KEYS, Local};

fn assert_refuses_writes(local: &Local) {
    local.await_that("a primary", || local.status().shards.first().is_some_and(|shard| shard.primary.is_some()));
    assert_eq!(local.ask::<()>(&local.primary(0), "SET key:0 0").unwrap_err().code(), Some("NOPERM"));
}

#[test]
fn scheduled_backups_wait_for_a_reshard_keep_the_newest_and_fill_a_new_resource() {
    let store = tempfile::tempdir().unwrap();
    let url = format!("file://{}", store.path().display());
    let spec = |shards: u32, url: &str| {
        json!({"shards": shards, "backup": {"schedule": "* * * * * *", "keep": 2, "url": url}}).to_string()
    };
    let mut source = Local::filled("{shards: 1}");
    source.edit(&spec(1, &url));
    let last_good = |local: &Local| local.status().backup.and_then(|summary| summary.last_success_url);
    source.await_that("a backup", || source.status().is("BackedUp"));
    let first = last_good(&source).unwrap();
    source.edit_under_load(&spec(2, &url));
    source.await_that("the first one's removal", || !Path::new(&first["file://".len()..]).exists());
    assert_eq!(source.status().backup.unwrap().last_failure, None);

    std::fs::write(store.path().join("a-file"), "").unwrap();
    source.edit(&spec(2, &format!("{url}/a-file")));
    source.await_that("a failure", || source.status().condition("BackedUp").is_some_and(|it| it.reason == "Failed"));
    source.await_ready();
    source.stop(Signal::TERM);

    let from = |url: &str| {
        json!({"replicas": 1, "storage": {"size": "1Gi"}, "bootstrap": {"backup": {"url": url}}}).to_string()
    };
    let mut target = Local::of_kind(Kind::RedisSentinel, &from(&format!("{url}/wrong")));
    target.spawn();
    target.await_message("BootstrapFailed", "no whole backup");
    assert_refuses_writes(&target);
    target.edit(&from(&url));
    target.await_ready();
    assert_eq!(target.keys_missing(), 0);

    target.ask::<()>(&target.primary(0), "DEL key:0").unwrap();
    target.stop(Signal::TERM);
    target.start();
    assert_eq!((target.status().bootstrap.unwrap().phase, target.keys_missing()), (BootstrapPhase::Skipped, 1));
}

#[test]
fn an_import_shows_its_lag_takes_no_writes_and_cuts_over_when_it_is_removed() {
    let node = Path::new(env!("CARGO_BIN_EXE_keyfleet-operator")).with_file_name("keyfleet-node");
    let source = Server::start(node, &["--requirepass", "theirs"]);
    let mut writer = source.client();
    writer.run("AUTH theirs");
    writer.run_all((1..KEYS).map(|key| format!("SET key:{key} {key}")));
    let import =
        json!({"shards": 2, "bootstrap": {"import": {"host": "127.0.0.1", "port": source.port, "secretName": "old"}}});
    let spec = |password: &str| import.to_string() + &secret("old", json!({"password": password}));
    let mut local = Local::new(&spec("mistaken"));
    local.spawn();
    local.await_message("BootstrapFailed", "refused the login: WRONGPASS");
    local.edit(&spec("theirs"));
    local.await_message("Importing", "remove spec.bootstrap to cut over");
    local.await_that("no lag", || local.status().bootstrap.unwrap().lag_bytes == Some(0));
    assert_refuses_writes(&local);

    writer.run("SET key:0 0");
    local.edit("{shards: 2}");
    local.await_ready();
    assert_eq!((local.status().bootstrap.unwrap().phase, local.keys_missing()), (BootstrapPhase::Done, 0));
    local.fill();

    local.edit(&spec("theirs"));
    local.await_message("InvalidSpec", "it can fill only a new resource");
    local.fill();
}
