//! Notification and reconfiguration scripts.

use std::fs;
use std::path::Path;
use std::process::Command;

use keyfleet_testkit::{Port, Server, wait_until};

use crate::NODE;
use crate::deployment::{Deployment, start_sentinel};

const ALLOWED: &str = "sentinel deny-scripts-reconfig no\n";

/// A script that notes its arguments in `calls`, and then does `rest`.
fn write_script(sentinel: &Server, rest: &str) {
    fs::write(sentinel.path("source"), format!("#!/bin/sh\nprintf '%s|' \"$@\" >>calls\necho >>calls\n{rest}\n"))
        .unwrap();
    // A file that this process had open for writing could be "busy" in another test's child.
    let installed = Command::new("install").args(["source", "a script"]).current_dir(sentinel.dir()).status();
    assert!(installed.unwrap().success());
}

fn calls(folder: &Path) -> Vec<String> {
    fs::read_to_string(folder.join("calls")).unwrap_or_default().lines().map(String::from).collect()
}

/// Its one event is `+set`.
fn notified_sentinel(name: &str, rest: &str, periods: &str) -> (Server, Port) {
    let nowhere = Port::claim();
    let sentinel = start_sentinel(&format!(
        "{ALLOWED}sentinel monitor {name} 127.0.0.1 {} 1\nsentinel down-after-milliseconds {name} 3600000",
        nowhere.number
    ));
    write_script(&sentinel, rest);
    let lines = [format!("SENTINEL DEBUG {periods}"), format!("SENTINEL SET {name} notification-script 'a script'")];
    assert_eq!(sentinel.client().run_all(lines), ["OK", "OK"]);
    (sentinel, nowhere)
}

#[test]
fn a_script_that_exits_with_1_is_run_ten_times_and_its_arguments_meet_no_shell() {
    let (sentinel, nowhere) = notified_sentinel("$(id);`id`", "exit 1", "script-retry-delay 1");
    wait_until("it is given up", || sentinel.log().contains("-script-error a script 0 1"));
    let call = format!("+set|master $(id);`id` 127.0.0.1 {} notification-script a script|", nowhere.number);
    assert_eq!(calls(sentinel.dir()), vec![call; 10]);
}

#[test]
fn a_script_that_runs_too_long_is_killed_and_scheduled_again() {
    let (sentinel, _nowhere) = notified_sentinel("mymaster", "sleep 1000", "script-max-runtime 100");
    wait_until("it is killed", || sentinel.log().contains("-script-timeout"));
    wait_until("it waits", || sentinel.run("SENTINEL PENDING-SCRIPTS").text().contains("flags, scheduled"));
}

#[test]
fn the_reconfig_script_is_told_where_clients_must_go() {
    let deployment = Deployment::start((0..2).map(|_| Server::start(NODE, &[])).collect(), &[NODE.as_ref()], ALLOWED);
    let (sentinel, [from, to]) = (&deployment.sentinels[0], [0, 1].map(|index| deployment.servers[index].port));
    write_script(sentinel, "");
    let lines = ["SENTINEL SET mymaster client-reconfig-script 'a script'", "SENTINEL FAILOVER mymaster"];
    assert_eq!(sentinel.client().run_all(lines), ["OK", "OK"]);
    wait_until("it has run", || {
        calls(sentinel.dir()) == [format!("mymaster|leader|start|127.0.0.1|{from}|127.0.0.1|{to}|")]
    });
}

#[test]
fn clients_cannot_set_a_script_by_default() {
    let nowhere = Port::claim();
    let sentinel = start_sentinel(&format!("sentinel monitor mymaster 127.0.0.1 {} 1", nowhere.number));
    write_script(&sentinel, "");
    assert!(
        sentinel.run("SENTINEL SET mymaster notification-script 'a script'").text().contains("deny-scripts-reconfig")
    );
}
