//! The rules of a pass that hold for processes just as they do for pods.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::access::secret;
use crate::harness::Local;

#[test]
fn a_refused_edit_holds_back_the_roll_that_an_earlier_edit_asked_for() {
    let mut local = Local::filled("{shards: 1}");
    let replicas = |local: &Local| local.status().shards[0].replicas.len();
    // No roll starts while the replica does not answer.
    local.signal("c-0-1", Signal::STOP);
    local.await_that("the replica's silence", || replicas(&local) == 0);
    local.edit("{shards: 1, image: other}");
    local.await_that("the edit being seen", || local.status().observed_generation == 2);
    local.write_spec("{shards: 0}");
    local.await_reason("InvalidSpec");

    local.signal("c-0-1", Signal::CONT);
    local.await_that("the replica's return", || replicas(&local) == 1);
    local.write_spec("{config: {hz: fast}}");
    local.await_message("InvalidSpec", "spec.config[hz]");
    assert!(!local.output().contains("restarts with the new spec"));

    local.write_spec("{shards: 1, image: other}");
    local.await_ready();
    assert_eq!(local.output().matches("restarts with the new spec").count(), 2);
}

#[test]
fn a_node_that_restarts_during_a_pause_does_not_get_the_edit_that_waits() {
    let mut local = Local::filled("{shards: 1}");
    local.edit("{shards: 1, paused: true, config: {hz: 20}}");
    local.await_reason("Paused");
    local.kill(&["c-0-1"], drop);
    let hz = || local.ask::<Vec<String>>("c-0-1", "CONFIG GET hz");
    local.await_that("its answer", || hz().is_ok());
    assert_eq!(hz().unwrap(), ["hz", "10"]);
}

#[test]
fn a_backup_that_cannot_start_fails_and_the_resource_stays_ready() {
    let backup = json!({"schedule": "* * * * * *", "url": "file:///unused", "secretName": "absent"});
    let mut local = Local::filled("{shards: 1, replicas: 0}");
    local.edit(&json!({"shards": 1, "replicas": 0, "backup": backup}).to_string());
    let failure = || local.status().backup.and_then(|summary| summary.last_failure);
    local.await_that("a failed backup", || failure().is_some());
    assert!(failure().unwrap().contains("spec.backup.secretName: Secret absent"));
    assert!(!local.status().is("BackedUp"));
    local.await_ready();
}

#[test]
fn a_failover_that_the_nodes_make_by_themselves_is_told() {
    let local = Local::sentinel("{replicas: 1}");
    local.crash(&["c-0-0"], true);
    local.await_that("the event", || local.output().contains("c-0-1 leads shard 0"));
}

#[test]
fn the_loss_of_data_is_a_warning() {
    let mut local = Local::new("{shards: 1, replicas: 0}");
    local.options.push("--log-level=warn".to_owned());
    local.start();
    local.kill(&["c-0-0"], |folder| fs::remove_dir_all(folder).unwrap());
    local.await_that("the warning", || local.output().contains("every copy of their keys was lost"));
}

#[test]
fn a_file_that_cannot_be_written_stops_no_node_and_is_tried_again() {
    let mut local = Local::filled("{shards: 1}");
    let pids = local.pids();
    // A file is written under this name first, and a folder in its way stops even root.
    let block = |local: &Local, name: &str| {
        let draft = local.path(&format!("{name}.new"));
        local.await_that("the last write's end", || fs::create_dir(&draft).is_ok());
        draft
    };
    let blocked = block(&local, "auth.conf");
    local.edit(&format!("{{shards: 1, auth: {{secretName: s}}}}{}", secret("s", json!({"password": "new"}))));
    local.await_message("Refused", "auth.conf");
    fs::remove_dir(blocked).unwrap();
    local.await_ready();
    assert_eq!(local.password(), "new");

    let blocked = block(&local, "status.json");
    local.edit("{shards: 1, config: {hz: 20}}");
    local.await_that("the complaint", || local.output().contains("status.json: "));
    fs::remove_dir(blocked).unwrap();
    local.await_ready();
    assert_eq!(local.pids(), pids);
}

#[test]
fn secrets_that_are_deleted_come_back_as_they_were() {
    let local = Local::filled("{shards: 1, replicas: 0}");
    for name in ["generated-password", "auth.conf"] {
        let content = fs::read(local.path(name)).unwrap();
        fs::remove_file(local.path(name)).unwrap();
        local.await_that(name, || local.path(name).exists());
        assert!(fs::read(local.path(name)).unwrap() == content, "{name} has changed");
    }
}

#[test]
fn an_emptied_password_is_refused_and_does_not_open_the_nodes() {
    let local = Local::filled("{shards: 1, replicas: 0}");
    fs::write(local.path("generated-password"), "").unwrap();
    local.await_message("SecretUnusable", "an empty one");
    assert_eq!(local.ask_with::<String>("", "c-0-0", "PING").unwrap_err().code(), Some("NOAUTH"));
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn a_secret_with_the_name_of_the_generated_one_is_used_as_it_is() {
    let local = Local::filled(&format!("{{shards: 1, replicas: 0}}{}", secret("c-auth", json!({"password": "mine"}))));
    assert_eq!(local.ask_with::<String>("mine", "c-0-0", "PING").unwrap(), "PONG");
}
