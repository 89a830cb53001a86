use std::net::{TcpListener, TcpStream};
use std::process::Command;

use rustix::process::{Signal, test_kill_process};

use crate::harness::{Local, STORED, free_ports};

fn refusal(local: &Local) -> String {
    let output = local.command().output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_name_alone_gives_a_cluster_with_a_password_that_redis_cli_finds_sound() {
    let local = Local::filled("");
    let slots: Vec<_> = local.status().shards.into_iter().map(|shard| shard.slots).collect();
    assert_eq!(slots, ["0-5460", "5461-10922", "10923-16383"]);
    assert_eq!((local.nodes().len(), local.keys_missing()), (6, 0));
    assert_eq!(local.ask_with::<String>("", "c-0-0", "PING").unwrap_err().code(), Some("NOAUTH"));
    assert!(local.output().contains(&format!("redis-cli -c -p {}", local.port)));
    assert!(!local.output().contains(&local.password()));

    let Some(redis_cli) = keyfleet_testkit::program("redis-cli") else { return };
    let mut check = Command::new(redis_cli);
    check.args(["--cluster", "check", &format!("127.0.0.1:{}", local.port)]).env("REDISCLI_AUTH", local.password());
    let output = check.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

#[test]
fn ctrl_c_stops_every_process_and_the_next_run_has_the_data_even_at_new_addresses() {
    let mut local = Local::filled(STORED);
    let ids = local.ids();
    for port in [local.port, free_ports()] {
        let pids = local.pids();
        assert!(local.stop(Signal::INT));
        assert!(pids.into_iter().all(|pid| test_kill_process(pid).is_err()));
        local.port = port;
        local.start();
        assert_eq!((local.ids(), local.keys_missing()), (ids.clone(), 0));
    }
}

#[test]
fn nodes_do_not_outlive_an_operator_that_is_killed() {
    let mut local = Local::filled("{shards: 1, replicas: 0}");
    local.stop(Signal::KILL);
    local.await_that("the node's exit", || TcpStream::connect(("127.0.0.1", local.port)).is_err());
}

#[test]
fn a_bad_file_is_refused_with_the_field_that_is_wrong() {
    for (spec, field) in [("{shards: 0}", "spec.shards"), ("{config: {maxmemroy: 1}}", "spec.config[maxmemroy]")] {
        let local = Local::new(spec);
        assert!(refusal(&local).contains(&format!("cluster.yaml: {field}: ")));
        assert!(!local.path("").exists());
    }
}

#[test]
fn a_port_or_folder_in_use_and_a_smaller_volume_are_refused() {
    let mut local = Local::new("{shards: 1, storage: {size: 1Gi}}");
    let squatter = TcpListener::bind(("127.0.0.1", local.port + 1)).unwrap();
    assert!(refusal(&local).contains(&format!("cannot listen on port {}", local.port + 1)));
    drop(squatter);

    local.start();
    assert!(refusal(&local).contains("another keyfleet-operator is using"));
    local.stop(Signal::TERM);
    local.write_spec("{shards: 1, storage: {size: 1Mi}}");
    assert!(refusal(&local).contains("spec.storage.size: cannot shrink"));
}

#[test]
fn two_clusters_that_are_told_to_meet_never_merge() {
    let spec = "{shards: 1, replicas: 0, auth: {enabled: false}, config: {cluster-node-timeout: 1000}}";
    let (ours, theirs) = (Local::filled(spec), Local::filled(spec));
    ours.ask::<()>("c-0-0", &format!("CLUSTER MEET 127.0.0.1 {}", theirs.port)).unwrap();
    let known = |local: &Local| local.ask::<String>("c-0-0", "CLUSTER NODES").unwrap().lines().count();
    ours.await_that("the handshake being given up", || known(&ours) == 1);
    assert_eq!((known(&theirs), ours.keys_missing(), theirs.keys_missing()), (1, 0, 0));
}
