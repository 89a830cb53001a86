use std::fs;
use std::time::Instant;

use serde_json::json;

use super::KINDS;
use crate::cluster::{Cluster, KEYS, text};
use crate::hosts::{self, Testbed};
use crate::tools::{self, await_that};

fn filled(kind: &'static str, name: &str, spec: serde_json::Value) -> Cluster {
    Cluster::filled_of_kind(kind, &format!("{name}-{}", kind.to_lowercase()), spec)
}

/// The way in that needs no operator.
fn entrance(cluster: &Cluster) -> &'static str {
    if cluster.kind == "RedisCluster" { "cache" } else { "sentinel://cache-sentinel" }
}

fn has_a_replica_taken_over(cluster: &Cluster, shard: &serde_json::Value) -> bool {
    shard["replicas"].as_array().unwrap().iter().any(|replica| role(cluster, &text(replica)).starts_with("master"))
}

fn role(cluster: &Cluster, pod: &str) -> String {
    let address = cluster.kubectl(&format!("get pod {pod} -o jsonpath={{.status.podIP}}"));
    cluster.redis_cli(&cluster.password(), &format!("-h {address} ROLE")).unwrap_or_default()
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_primary_whose_host_is_cut_off_is_replaced_with_the_operator_stopped() {
    let Some(testbed) = Testbed::find() else { return };
    for kind in KINDS {
        let cluster = filled(kind, "cut", json!({}));
        let (shard, old) = (cluster.shard(0), cluster.primary(0));
        let (host, stopped) = (cluster.host_of(&old), tools::stop_operator());
        hosts::evacuate(&cluster, &host);
        let load = cluster.start_load("confirm", entrance(&cluster));
        let cut = testbed.disrupt(["cut", "heal"], &host);
        await_that("a new primary", || has_a_replica_taken_over(&cluster, &shard));
        load.check(&format!("{kind}: a partition"));
        drop(cut);
        await_that("its return as a replica", || role(&cluster, &old).starts_with("slave"));
        drop(stopped);
        cluster.await_ready();
        assert_eq!(cluster.keys_missing(KEYS), 0);
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_default_install_outlives_a_host_that_loses_power() {
    let Some(testbed) = Testbed::find() else { return };
    for kind in KINDS {
        let cluster = filled(kind, "off", json!({}));
        let old = cluster.primary(0);
        let host = cluster.host_of(&old);
        hosts::evacuate(&cluster, &host);
        let load = cluster.confirmed_load();
        let off = testbed.disrupt(["off", "on"], &host);
        await_that("a new primary", || ![old.as_str(), ""].contains(&cluster.primary(0).as_str()));
        assert_eq!(cluster.keys_missing(KEYS), 0);
        load.check(&format!("{kind}: a power cut"));
        drop(off);
        cluster.await_ready();
        assert_eq!(cluster.keys_missing(KEYS), 0);
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn without_dns_clients_are_served_probes_pass_and_a_failover_completes() {
    let Some(testbed) = Testbed::find() else { return };
    for kind in KINDS {
        let cluster = filled(kind, "dns", json!({}));
        let (old, service) = (cluster.primary(0), text(&cluster.get("service/cache")["spec"]["clusterIP"]));
        let muted = testbed.disrupt(["mute", "unmute"], "");
        let (load, began) = (cluster.start_load("confirm", &service), Instant::now());
        testbed.crash(&cluster, &old);
        await_that("its restart", || cluster.pods(".status.containerStatuses[0].restartCount").contains(&"1".into()));
        await_that("every probe passing", || cluster.pods(".status.containerStatuses[0].ready") == ["true"; 6]);
        load.check(&format!("{kind}: a crash without DNS, healed in {:.1?}", began.elapsed()));
        drop(muted);
        cluster.await_ready();
        assert_eq!(cluster.keys_missing(KEYS), 0);
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_shard_that_cannot_be_scheduled_is_removed_again_and_a_move_outlives_its_source() {
    let cluster = Cluster::filled("pending", json!({"storage": {"size": "1Gi"}}));
    let (load, cordoned) = (cluster.confirmed_load(), hosts::cordon("-l kubernetes.io/hostname"));
    cluster.edit(json!({"shards": 4})).unwrap();
    cluster.await_reason("cache", "Resharding", "unschedulable");
    cluster.edit(json!({"shards": 3})).unwrap();
    cluster.await_ready();
    assert_eq!(cluster.pods(".metadata.name").len(), 6);
    drop(cordoned);

    cluster.edit(json!({"shards": 2})).unwrap();
    await_that("the first move", || {
        cluster.status()["slotsToMove"].as_u64().is_some_and(|left| (1..5461).contains(&left))
    });
    cluster.kubectl(&format!("delete pod {} --force --grace-period=0", cluster.primary(2)));
    cluster.await_ready();
    load.check("a pending shard, and a source that is lost");
    assert_eq!(cluster.keys_missing(KEYS), 0);
    cluster.assert_sound();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_damaged_file_is_named_in_status_and_its_node_is_resynced_once_the_claim_is_deleted() {
    let Some(testbed) = Testbed::find() else { return };
    let cluster = Cluster::filled("damaged", json!({"storage": {"size": "1Gi"}}));
    let (old, load) = (cluster.primary(0), cluster.confirmed_load());
    let volume = text(&cluster.get(&format!("pvc/data-{old}"))["spec"]["volumeName"]);
    let folder = text(&cluster.get(&format!("pv/{volume}"))["spec"]["local"]["path"]) + "/appendonlydir";
    let mut files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let newest = files.find(|path| path.to_string_lossy().ends_with(".incr.aof")).unwrap();
    let file = fs::File::options().write(true).open(newest).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &[b'?'; 100], 200).unwrap();
    testbed.crash(&cluster, &old);
    await_that("the cause", || cluster.status()["conditions"][0]["message"].to_string().contains(".incr.aof"));

    // That shard waits for a person, and the others are still repaired.
    let other = cluster.primary(1);
    cluster.kubectl(&format!("delete pod {other}"));
    await_that("its return as a replica", || cluster.shard(1)["replicas"] == json!([other]));
    cluster.kubectl(&format!("delete pvc/data-{old} pod/{old} --wait=false"));
    cluster.await_ready();
    load.check("a damaged file");
    assert_eq!(cluster.keys_missing(KEYS), 0);
    cluster.assert_sound();
}
