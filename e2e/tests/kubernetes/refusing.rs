use serde_json::json;

use crate::cluster::{Cluster, KEYS};

#[track_caller]
fn assert_names(outcome: Result<String, String>, field: &str) {
    let error = outcome.expect_err(field);
    assert!(error.contains(field), "{field} is not in: {error}");
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_invalid_resource_or_edit_is_refused_at_apply_time_with_the_fields_name() {
    let cluster = Cluster::prepare("invalid");
    for (spec, field) in [
        (json!({"shards": 0}), "spec.shards"),
        (json!({"shard": 3}), "spec.shard"),
        (json!({"replicas": 10}), "spec.replicas"),
        (json!({"image": ""}), "spec.image"),
        (json!({"storage": {"size": "2GB"}}), "spec.storage.size"),
        (json!({"storage": {"size": "0Gi"}}), "spec.storage.size"),
        (json!({"resources": {"limits": {"memory": "lots"}}}), "spec.resources.limits.memory"),
        (json!({"config": {"requirepass": "x"}}), "[requirepass]: Invalid value: is set by the operator"),
        (json!({"config": {"hz": [1]}}), "spec.config.hz"),
        (json!({"auth": {"enabled": false, "secretName": "s"}}), "spec.auth.secretName"),
    ] {
        assert_names(cluster.apply("cache", spec), field);
    }
    for name in [&"a".repeat(49), "1st", "a.b"] {
        assert_names(cluster.apply(name, json!({})), "metadata.name");
    }

    cluster.apply("cache", json!({"paused": true, "storage": {"size": "2Gi"}})).unwrap();
    assert_names(cluster.edit(json!({"storage": null})), "spec.storage");
    assert_names(cluster.edit(json!({"storage": {"size": "2G"}})), "spec.storage.size");
    assert_names(cluster.edit(json!({"storage": {"storageClassName": "x"}})), "spec.storage.storageClassName");

    let bare = "apiVersion: keyfleet.io/v1\nkind: RedisCluster\nmetadata: {name: bare}";
    let shape = "jsonpath={.spec.shards},{.spec.replicas},{.status.observedGeneration}";
    assert_eq!(cluster.attempt(&["create", "--dry-run=server", "-f", "-", "-o", shape], bare).unwrap(), "3,1,-1");
    cluster.kubectl("apply --dry-run=server -f deploy/examples/production.yaml -f deploy/examples/memory-only.yaml");
}

#[test]
#[ignore = "needs Kubernetes"]
fn what_only_the_operator_can_refuse_stalls_that_resource_and_touches_no_pod() {
    let cluster = Cluster::filled("stalled", json!({"shards": 1}));
    let before = cluster.pods(".metadata.uid");
    for (spec, reason, words) in [
        (json!({"config": {"maxmemroy": 1}}), "InvalidSpec", "spec.config[maxmemroy]"),
        (json!({"config": {"maxmemory": "lots"}}), "InvalidSpec", "spec.config[maxmemory]"),
        (json!({"podTemplate": {"spec": {"toleration": []}}}), "Refused", "toleration"),
    ] {
        cluster.edit(spec).unwrap();
        cluster.await_reason("cache", reason, words);
        assert!(cluster.is("Stalled") && cluster.is("Available"));
        cluster.edit(json!({"config": null, "podTemplate": null})).unwrap();
    }

    cluster.kubectl("create service clusterip taken --tcp=80");
    cluster.apply("taken", json!({})).unwrap();
    cluster.await_reason("taken", "NameTaken", "Service taken");
    assert_eq!(cluster.get("service/taken")["spec"]["ports"][0]["port"], 80);

    let longest = "a".repeat(48);
    cluster.apply(&longest, json!({"shards": 1, "replicas": 0})).unwrap();
    cluster.await_reason(&longest, "Healthy", "");
    cluster.await_ready();
    assert_eq!((cluster.pods(".metadata.uid"), cluster.keys_missing(KEYS)), (before, 0));
}
