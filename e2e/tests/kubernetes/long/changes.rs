use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use super::KINDS;
use crate::cluster::{Cluster, KEYS};
use crate::creating::writes;
use crate::hosts;
use crate::tools::{self, await_that};

/// The node's image under another tag, which `e2e/run` has loaded.
fn next_image() -> String {
    let (image, tag) = tools::image("node");
    format!("{image}:{tag}-next")
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_hundred_thousand_keys_are_rolled_and_resharded() {
    const MANY: u32 = 100_000;
    let cluster = Cluster::filled("timed", json!({"storage": {"size": "1Gi"}}));
    cluster.fill(MANY);
    for spec in [json!({"image": next_image()}), json!({"shards": 5}), json!({"shards": 3})] {
        cluster.edit_under_load(spec);
    }
    assert_eq!(cluster.pods(".spec.containers[0].image"), vec![next_image(); 6]);
    assert_eq!(cluster.keys_missing(MANY), 0);
    cluster.assert_sound();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_sentinel_resource_is_rolled_drained_and_made_anew_over_its_volumes() {
    let spec = json!({"storage": {"size": "1Gi"}});
    let cluster = Cluster::sentinel("rolled", spec.clone());
    let fixed = || cluster.kubectl("get statefulsets -o jsonpath={..selector}{..volumeClaimTemplates}");
    let before = fixed();
    let aware = cluster.start_load("load", "sentinel://cache-sentinel");
    cluster.kubectl("label redissentinel/cache team=a");
    cluster.edit_under_load(json!({"image": next_image(), "podTemplate": {"metadata": {"labels": {"team": "a"}}}}));
    assert_eq!((cluster.pods(".spec.containers[0].image"), fixed()), (vec![next_image(); 6], before));
    hosts::drain(&cluster);
    aware.check("both, through the sentinels");

    let stopped = tools::stop_operator();
    cluster.kubectl("delete pods -l keyfleet.io/name=cache");
    await_that("every pod's return with the operator stopped", || {
        cluster.pods(".status.containerStatuses[0].ready") == ["true"; 6]
    });
    cluster.start_load("load", "sentinel://cache-sentinel").check("a cold start");
    drop(stopped);

    cluster.kubectl("delete redissentinel/cache --cascade=foreground");
    cluster.apply("cache", spec).unwrap();
    cluster.await_ready();
    assert_eq!(cluster.keys_missing(KEYS), 0);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_replica_that_loads_for_longer_than_a_liveness_probe_waits_is_not_restarted_and_the_roll_waits() {
    let cluster = Cluster::filled("slow", json!({"shards": 1}));
    let (primary, load) = (cluster.primary(0), cluster.load());
    let uid = || cluster.get(&format!("pod/{primary}"))["metadata"]["uid"].take();
    let before = uid();
    cluster.edit(json!({"image": next_image(), "config": {"key-load-delay": 200_000}})).unwrap();
    cluster.await_reason("cache", "Rolling", "is loading its data");
    sleep(Duration::from_secs(75));
    cluster.await_reason("cache", "Rolling", "is loading its data");
    assert_eq!((uid(), cluster.pods(".status.containerStatuses[0].restartCount")), (before, vec!["0".to_owned(); 2]));
    assert_eq!(cluster.status()["updatedNodes"], 0);
    load.check("a slow load");
}

#[test]
#[ignore = "needs Kubernetes"]
fn nothing_is_written_in_five_quiet_minutes() {
    let _resources =
        KINDS.map(|kind| Cluster::filled_of_kind(kind, &format!("idle-{}", kind.to_lowercase()), json!({})));
    await_that("earlier tests' last writes", || {
        let before = writes();
        sleep(Duration::from_secs(10));
        writes() == before
    });
    let before = writes();
    sleep(Duration::from_secs(300));
    assert_eq!(writes(), before);
}
