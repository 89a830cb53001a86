use crate::harness::Local;

#[test]
fn a_directive_that_needs_a_restart_rolls_replicas_first_and_loses_no_acknowledged_write() {
    let mut local = Local::filled("{}");
    local.edit_under_load("{config: {tcp-backlog: 100}}");
    local.assert_all_have("tcp-backlog", "100");
    assert_eq!((local.nodes().len(), local.keys_missing()), (6, 0));
    for shard in ["c-0-", "c-1-", "c-2-"] {
        let output = local.output();
        let steps = output.lines().filter_map(|line| line.trim().strip_prefix(shard));
        let steps: Vec<_> = steps.filter(|step| step.contains("restarts") || step.contains("handover")).collect();
        assert_eq!(
            steps,
            ["1 restarts with the new spec", "1 becomes primary by a handover", "0 restarts with the new spec"]
        );
    }
}

#[test]
fn a_live_directive_is_set_and_unset_with_no_restart() {
    let mut local = Local::filled("{shards: 1}");
    let pids = local.pids();
    // The node has its own spelling for each of these.
    let respelled = "maxmemory: 1gb, notify-keyspace-events: KEA, client-output-buffer-limit: pubsub 1mb 0 0";
    local.edit_under_load(&format!("{{shards: 1, config: {{hz: 9999, slave-priority: 7, {respelled}}}}}"));
    local.assert_all_have("replica-priority", "7");
    local.assert_all_have("maxmemory", "1073741824");
    local.edit_under_load("{shards: 1}");
    local.assert_all_have("replica-priority", "100");
    local.assert_all_have("maxmemory", "0");
    assert_eq!((local.pids(), local.status().directives), (pids, vec![]));
}

#[test]
fn maxmemory_follows_the_memory_limit_unless_it_is_set() {
    let mut local = Local::filled("{shards: 1, resources: {limits: {memory: 400M}}}");
    local.assert_all_have("maxmemory", "300000000");
    local.edit_under_load("{shards: 1, resources: {limits: {memory: 800M}}, config: {maxmemory: 500m}}");
    local.assert_all_have("maxmemory", "500000000");
    local.edit_under_load("{shards: 1, resources: {limits: {memory: 800M}}}");
    local.assert_all_have("maxmemory", "600000000");
}

#[test]
fn io_threads_follow_the_cpu_limit_unless_they_are_set() {
    let mut local = Local::filled("{shards: 1, resources: {limits: {cpu: 2500m}}}");
    local.assert_all_have("io-threads", "2");
    local.edit_under_load("{shards: 1, resources: {limits: {cpu: 2500m}}, config: {io-threads: 1}}");
    local.assert_all_have("io-threads", "1");
}

#[test]
fn a_roll_waits_for_a_replica_that_is_slow_to_load_and_does_not_restart_it() {
    let mut local = Local::filled("{shards: 1}");
    let primary = local.pid("c-0-0");
    local.edit("{shards: 1, image: other, config: {key-load-delay: 8000}}");
    let is_loading = |local: &Local| local.ask::<String>("c-0-1", "INFO").is_ok_and(|it| it.contains("\nloading:1"));
    local.await_that("the replica's load", || is_loading(&local));
    let replica = local.pid("c-0-1");
    local.await_that("its end", || {
        let was_untouched = local.pid("c-0-0") == primary;
        let has_ended = !is_loading(&local);
        assert!(was_untouched || has_ended);
        has_ended
    });
    local.await_ready();
    assert_eq!((local.pid("c-0-1"), local.keys_missing()), (replica, 0));
}

#[test]
fn primaries_with_neither_replica_nor_volume_keep_their_keys_through_a_roll() {
    let mut local = Local::filled("{shards: 2, replicas: 0}");
    local.edit_under_load("{shards: 2, replicas: 0, config: {tcp-backlog: 100}}");
    local.assert_all_have("tcp-backlog", "100");
    assert_eq!(local.nodes(), ["c-0-0", "c-1-0"]);
    assert_eq!(local.keys_missing(), 0);
}

#[test]
fn replicas_scale_both_ways_even_when_a_primary_is_among_those_removed() {
    let mut local = Local::filled("{storage: {size: 1Gi}}");
    local.crash(&[&local.primary(1)], false);
    assert_eq!(local.primary(1), "c-1-1");
    for (replicas, nodes) in [(0, 3), (2, 9)] {
        local.edit_under_load(&format!("{{replicas: {replicas}, storage: {{size: 1Gi}}}}"));
        assert_eq!((local.nodes().len(), local.keys_missing()), (nodes, 0));
    }
}

#[test]
fn a_refused_edit_restarts_nothing_and_healing_goes_on() {
    let local = Local::filled("{shards: 1}");
    let pids = local.pids();
    for (spec, field) in [
        ("{shards: 0}", "spec.shards"),
        ("{config: {maxmemroy: 1}}", "spec.config[maxmemroy]"),
        ("{config: {port: 1}}", "spec.config[port]"),
        ("{shards: 1, config: {hz: fast}}", "spec.config[hz]"),
    ] {
        local.write_spec(spec);
        local.await_that(field, || local.await_reason("InvalidSpec").contains(field));
        assert!(local.status().is("Stalled") && local.status().is("Available"));
    }
    assert_eq!(local.pids(), pids);

    local.ask::<()>("c-0-1", "CLUSTER RESET HARD").unwrap();
    local.await_that("the replica's return", || local.ask("c-0-1", "DBSIZE") == local.ask::<u32>("c-0-0", "DBSIZE"));
    local.write_spec("{shards: 1}");
    local.await_ready();
}

#[test]
fn an_edit_waits_while_the_cluster_is_paused() {
    let mut local = Local::filled("{shards: 1}");
    let pids = local.pids();
    local.edit("{shards: 2, image: other, paused: true, config: {hz: 20}}");
    assert!(local.await_reason("Paused").contains("8192 slots are left to move; 0 of 2 nodes are up to date"));
    assert_eq!((local.pids(), local.pid("c-1-0")), (pids, None));
    local.assert_all_have("hz", "10");
    local.edit_under_load("{shards: 2, image: other, config: {hz: 20}}");
    local.assert_all_have("hz", "20");
}

#[test]
fn the_password_is_changed_and_turned_off_and_on_with_no_restart() {
    let mut local = Local::filled("{shards: 1}");
    let (pids, generated) = (local.pids(), local.password());
    let secret = "---\nkind: Secret\napiVersion: v1\nmetadata: {name: s}\nstringData: {password: 'a \"b\" #c'}";
    for (auth, password) in
        [("{secretName: s, overlapSeconds: 0}", "a \"b\" #c"), ("{enabled: false}", ""), ("{}", &generated)]
    {
        let old = local.password();
        local.edit(&format!("{{shards: 1, auth: {auth}}}\n{secret}"));
        local.await_ready();
        assert_eq!(local.password(), password);
        assert!(local.ask_with::<u32>(&old, "c-0-1", "DBSIZE").is_err());
    }
    assert_eq!((local.pids(), local.keys_missing()), (pids, 0));
}
