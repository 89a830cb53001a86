//! Edits to a RedisSentinel.

use std::collections::BTreeMap;

use crate::harness::Local;

fn opinion(local: &Local, sentinel: u32, name: &str) -> String {
    let fields = local.ask::<BTreeMap<String, String>>(&format!("c-sentinel-{sentinel}"), "SENTINEL MASTER mymaster");
    fields.unwrap()[name].clone()
}

#[test]
fn a_roll_takes_the_replicas_then_hands_over_then_takes_the_sentinels_and_loses_no_acknowledged_write() {
    let mut local = Local::sentinel("{}");
    local.edit_under_load("{config: {tcp-backlog: 100}}");
    local.assert_all_have("tcp-backlog", "100");
    let output = local.output();
    let steps =
        output.lines().map(str::trim).filter(|line| line.contains("restarts with") || line.contains("hands over"));
    let steps: Vec<_> = steps.map(|step| step.trim_end_matches(" restarts with the new spec")).collect();
    let sentinels = ["c-sentinel-0", "c-sentinel-1", "c-sentinel-2"];
    assert_eq!(steps, [&["c-0-1", "c-0-2", "c-0-0 hands over to c-0-1", "c-0-0"][..], &sentinels].concat());
    assert_eq!((local.status().updated_nodes, local.keys_missing()), (6, 0));
}

#[test]
fn replicas_and_sentinels_scale_both_ways_and_those_that_left_are_forgotten() {
    let mut local = Local::sentinel("{storage: {size: 1Gi}}");
    local.crash(&[&local.primary(0)], true);
    for (replicas, sentinels) in [(0, 1), (3, 5), (1, 3)] {
        local.edit_under_load(&format!(
            "{{replicas: {replicas}, sentinel: {{count: {sentinels}}}, storage: {{size: 1Gi}}}}"
        ));
        for sentinel in 0..sentinels {
            let counts = ["num-slaves", "num-other-sentinels", "quorum"].map(|name| opinion(&local, sentinel, name));
            assert_eq!(counts, [replicas, sentinels - 1, sentinels / 2 + 1].map(|count| count.to_string()));
        }
        assert!(!local.path(&format!("c-0-{}", replicas + 1)).exists());
        assert_eq!((local.status().scale, local.keys_missing()), (replicas, 0));
    }
}

#[test]
fn a_lone_primary_without_a_volume_keeps_its_keys_through_a_roll() {
    let mut local = Local::sentinel("{replicas: 0, sentinel: {count: 1}}");
    local.edit_under_load("{replicas: 0, sentinel: {count: 1}, image: other}");
    assert_eq!((local.nodes(), local.keys_missing()), (vec!["c-0-0".to_owned()], 0));
}

#[test]
fn options_directives_and_the_password_change_with_no_restart_and_bad_ones_are_refused_by_name() {
    let mut local = Local::sentinel("{replicas: 1}");
    let pids = (local.pids(), local.pid("c-sentinel-0"));
    for (spec, field) in [
        ("{sentinel: {quorum: 4}}", "spec.sentinel.quorum"),
        ("{sentinel: {masterName: other}}", "spec.sentinel.masterName"),
        ("{config: {slave-announce-ip: elsewhere}}", "spec.config[slave-announce-ip]"),
        ("{config: {hz: fast}}", "spec.config[hz]"),
    ] {
        local.write_spec(spec);
        local.await_that(field, || local.await_reason("InvalidSpec").contains(field));
    }
    local.edit_under_load("{replicas: 1, sentinel: {downAfterMilliseconds: 7000}, config: {hz: 20}}");
    local.assert_all_have("hz", "20");
    local.assert_all_have("isolation-timeout", "7000");
    assert_eq!(opinion(&local, 2, "down-after-milliseconds"), "7000");

    let secret = "---\nkind: Secret\napiVersion: v1\nmetadata: {name: s}\nstringData: {password: 'a \"b\" #c'}";
    for auth in ["{enabled: false}", "{secretName: s}"] {
        local.edit(&format!("{{replicas: 1, auth: {auth}}}\n{secret}"));
        local.await_ready();
    }
    assert!(local.ask_with::<String>("", "c-sentinel-1", "SENTINEL MYID").is_err());
    assert_eq!((local.pids(), local.pid("c-sentinel-0")), pids);
    local.crash(&[&local.primary(0)], true);
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn a_roll_of_servers_waits_for_a_replica_that_is_slow_to_load() {
    let mut local = Local::sentinel("{replicas: 1, sentinel: {count: 1}}");
    let primary = local.pid("c-0-0");
    local.edit("{replicas: 1, sentinel: {count: 1}, image: other, config: {key-load-delay: 6000}}");
    let is_loading = |local: &Local| local.ask::<String>("c-0-1", "INFO").is_ok_and(|it| it.contains("\nloading:1"));
    local.await_that("the replica's load", || is_loading(&local));
    let replica = local.pid("c-0-1");
    local.await_that("its end", || {
        let (was_untouched, has_ended) = (local.pid("c-0-0") == primary, !is_loading(&local));
        assert!(was_untouched || has_ended);
        has_ended
    });
    local.await_ready();
    assert_eq!((local.pid("c-0-1"), local.keys_missing()), (replica, 0));
}
