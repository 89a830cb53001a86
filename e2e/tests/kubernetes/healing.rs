use serde_json::json;

use crate::cluster::{Cluster, KEYS};
use crate::hosts::{self, Testbed};
use crate::tools::{await_that, stop_operator};

fn ids(cluster: &Cluster) -> Vec<String> {
    cluster.pods(".metadata.name").iter().map(|pod| cluster.ask(pod, "CLUSTER MYID")).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_no_volumes_lost_primaries_cost_no_key_and_a_lost_shard_returns_empty() {
    let cluster = Cluster::filled("wiped", json!({}));
    for shards in [&[0][..], &[0, 1, 2]] {
        let primaries: Vec<_> = shards.iter().map(|&shard| cluster.primary(shard)).collect();
        cluster.force_delete(&primaries.join(" "));
        cluster.await_ready();
        assert_eq!(cluster.keys_missing(KEYS), 0);
        cluster.assert_sound();
    }

    let held: u32 = cluster.ask("cache-1-0", "DBSIZE").parse().unwrap();
    cluster.force_delete("cache-1-0 cache-1-1");
    cluster.await_ready();
    assert_eq!(cluster.keys_missing(KEYS), held);
    assert!(cluster.events("DataLost").contains("slots 5461-10922"));
    cluster.assert_sound();
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_pod_returns_at_a_new_address_with_its_id_and_keys_even_with_the_operator_stopped() {
    let cluster = Cluster::filled("moved", json!({"storage": {"size": "1Gi"}}));
    let first_ids = ids(&cluster);
    for stops_operator in [false, true] {
        let addresses = cluster.pods(".status.podIP");
        let _stopped = stops_operator.then(stop_operator);
        cluster.kubectl("delete pods -l keyfleet.io/name=cache");
        await_that("every node finding the others", || {
            let now = cluster.pods(".status.podIP");
            let has_found_all = |address: &String| {
                let ask = |command| {
                    cluster.redis_cli(&cluster.password(), &format!("-h {address} {command}")).unwrap_or_default()
                };
                let nodes = ask("CLUSTER NODES");
                now.iter().all(|peer| nodes.contains(&format!(" {peer}:6379")))
                    && ask("CLUSTER INFO").contains("cluster_state:ok")
            };
            now.len() == 6 && now.iter().all(has_found_all)
        });
        assert_ne!(cluster.pods(".status.podIP"), addresses);
        assert_eq!((ids(&cluster), cluster.keys_missing(KEYS)), (first_ids.clone(), 0));
        cluster.await_ready();
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_host_that_goes_dark_loses_its_primary_to_a_replica_and_holds_up_no_other_resource() {
    let Some(testbed) = Testbed::find() else { return };
    let (cluster, shard) = (Cluster::filled("dark", json!({})), 0);
    let old = cluster.primary(shard);
    let (dark, spared) = (cluster.host_of(&old), cluster.host_of(&cluster.primary(1)));
    hosts::evacuate(&cluster, &dark);
    let load = cluster.confirmed_load();
    let cut = testbed.disrupt(["cut", "heal"], &dark);
    await_that("a new primary", || ![old.as_str(), ""].contains(&cluster.primary(shard).as_str()));
    cluster.await_reason("cache", "WaitingForPod", "cache-");
    await_that("every slot being served", || cluster.is("Available"));
    assert_eq!(cluster.kubectl("get pods -l keyfleet.io/role=primary -o name").lines().count(), 3);
    let elsewhere = json!({"spec": {"nodeSelector": {"kubernetes.io/hostname": spared}}});
    cluster.apply("other", json!({"shards": 1, "replicas": 0, "podTemplate": elsewhere})).unwrap();
    cluster.await_reason("other", "Healthy", "");

    drop(cut);
    cluster.await_ready();
    load.check("a partition");
    assert_eq!(cluster.keys_missing(KEYS), 0);
}
