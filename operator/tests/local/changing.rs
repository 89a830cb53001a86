use crate::harness::Local;

fn assert_all_have_hz(local: &Local, hz: &str) {
    for node in local.nodes() {
        assert_eq!(local.ask::<Vec<String>>(&node, "CONFIG GET hz").unwrap(), ["hz", hz]);
    }
}

#[test]
fn a_change_of_config_rolls_every_node_and_loses_no_acknowledged_write() {
    let mut local = Local::filled("{}");
    local.edit_under_load("{config: {hz: 20}}");
    assert_all_have_hz(&local, "20");
    assert_eq!((local.nodes().len(), local.keys_missing()), (6, 0));
}

#[test]
fn primaries_with_neither_replica_nor_volume_keep_their_keys_through_a_roll() {
    let mut local = Local::filled("{shards: 2, replicas: 0}");
    local.edit_under_load("{shards: 2, replicas: 0, config: {hz: 20}}");
    assert_all_have_hz(&local, "20");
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
    for (spec, field) in [("{shards: 2}", "spec.shards"), ("{shards: 1, config: {hz: fast}}", "spec.config[hz]")] {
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
    local.edit("{shards: 1, paused: true, config: {hz: 20}}");
    assert_eq!(local.await_reason("Paused"), "0 of 2 nodes are up to date");
    assert_eq!(local.pids(), pids);
    local.edit_under_load("{shards: 1, config: {hz: 20}}");
    assert_all_have_hz(&local, "20");
}

#[test]
fn the_password_is_changed_and_turned_off_and_on_with_no_restart() {
    let mut local = Local::filled("{shards: 1}");
    let (pids, generated) = (local.pids(), local.password());
    let secret = "---\nkind: Secret\napiVersion: v1\nmetadata: {name: s}\nstringData: {password: 'a \"b\" #c'}";
    for (auth, password) in [("{secretName: s}", "a \"b\" #c"), ("{enabled: false}", ""), ("{}", &generated)] {
        let old = local.password();
        local.edit(&format!("{{shards: 1, auth: {auth}}}\n{secret}"));
        local.await_ready();
        assert_eq!(local.password(), password);
        assert!(local.ask_with::<u32>(&old, "c-0-1", "DBSIZE").is_err());
    }
    assert_eq!((local.pids(), local.keys_missing()), (pids, 0));
}
