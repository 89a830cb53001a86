use serde_json::json;

use crate::cluster::{Cluster, KEYS, text};
use crate::tools::await_that;

#[test]
#[ignore = "needs Kubernetes"]
fn a_roll_and_scaling_both_ways_lose_no_acknowledged_write() {
    let cluster = Cluster::filled("roll", json!({"storage": {"size": "1Gi"}}));
    cluster.edit_under_load(json!({
        "resources": {"limits": {"memory": "256Mi"}},
        "config": {"maxmemory-policy": "allkeys-lru"},
        "podTemplate": {"metadata": {"labels": {"team": "a"}}},
    }));
    assert_eq!(cluster.pods(".spec.containers[0].resources.limits.memory"), ["256Mi"; 6]);
    assert_eq!(cluster.pods(".metadata.labels.team"), ["a"; 6]);
    assert!(cluster.ask("cache-2-0", "CONFIG GET maxmemory-policy").ends_with("allkeys-lru"));
    let class = text(&cluster.get("pvc/data-cache-1-1")["spec"]["storageClassName"]);
    if cluster.get(&format!("storageclass/{class}"))["allowVolumeExpansion"] == true {
        cluster.edit(json!({"storage": {"size": "2Gi"}})).unwrap();
        cluster.await_ready();
        assert_eq!(cluster.get("pvc/data-cache-1-1")["spec"]["resources"]["requests"]["storage"], "2Gi");
    }

    for (replicas, pods) in [(0, 3), (2, 9)] {
        cluster.edit_under_load(json!({"replicas": replicas}));
        assert_eq!((cluster.pods(".metadata.name").len(), cluster.keys_missing(KEYS)), (pods, 0));
        cluster.assert_sound();
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_bad_image_waits_while_paused_stops_at_its_first_pod_and_reverting_it_heals() {
    let cluster = Cluster::filled("image", json!({"shards": 2}));
    let before = cluster.pods(".metadata.uid");
    let restarted = || cluster.pods(".metadata.uid").iter().filter(|uid| !before.contains(uid)).count();
    cluster.edit(json!({"paused": true, "image": "localhost/keyfleet-node:no-such-tag"})).unwrap();
    cluster.await_reason("cache", "Paused", "0 of 4 nodes are up to date");
    assert_eq!(restarted(), 0);

    cluster.edit(json!({"paused": false})).unwrap();
    cluster.await_reason("cache", "Rolling", "no-such-tag cannot be pulled");
    assert_eq!((restarted(), cluster.keys_missing(KEYS)), (1, 0));
    cluster.edit(json!({"image": null})).unwrap();
    cluster.await_ready();
    assert_eq!((restarted(), cluster.keys_missing(KEYS)), (1, 0));
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_password_follows_its_secret_and_auth_turns_off_with_no_restart() {
    let cluster = Cluster::filled("auth", json!({"shards": 1}));
    let (before, generated) = (cluster.pods(".metadata.uid"), cluster.password());
    let accepts = |password: &str| {
        let replies = |address: &String| cluster.redis_cli(password, &format!("-h {address} DBSIZE")).is_ok();
        cluster.pods(".status.podIP").iter().all(replies)
    };
    cluster.edit(json!({"auth": {"secretName": "mine", "overlapSeconds": 0}})).unwrap();
    cluster.await_reason("cache", "SecretUnusable", "create the Secret mine");
    assert!(cluster.is("Available"));

    for password in ["first \"one\" $(POD_IP)", "second"] {
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "mine"}, "stringData": {"password": password}});
        cluster.attempt(&["apply", "-f", "-"], &secret.to_string()).unwrap();
        await_that("the new password", || accepts(password));
        assert!(!accepts(&generated));
    }
    cluster.edit(json!({"auth": {"enabled": false, "secretName": null}})).unwrap();
    cluster.await_ready();
    assert!(accepts(""));
    assert_eq!(cluster.pods(".metadata.uid"), before);

    cluster.force_delete(&cluster.primary(0));
    cluster.await_ready();
    assert_eq!(cluster.keys_missing(KEYS), 0);
}
