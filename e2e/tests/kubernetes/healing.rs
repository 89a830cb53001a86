use serde_json::json;

use crate::cluster::{Cluster, KEYS, text};
use crate::tools::{Finally, await_that, install, run, stop_operator};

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
        assert_eq!(cluster.shard(0)["replicas"], json!([primaries[0]]));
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
    let Ok(testbed) = std::env::var("KEYFLEET_E2E_TESTBED") else {
        return eprintln!("skipped: only the testbed can cut a host off");
    };
    let cluster = Cluster::filled("dark", json!({}));
    let host_of = |pod: &str| text(&cluster.get(&format!("pod/{pod}"))["spec"]["nodeName"]);
    let hosts = [0, 1, 2].map(|shard| host_of(&cluster.primary(shard)));
    // A vote needs the other two primaries.
    let shard = (0..3).find(|&shard| hosts.iter().filter(|host| **host == hosts[shard]).count() == 1).unwrap();
    let (old, dark, spared) = (cluster.primary(shard), &hosts[shard], &hosts[(shard + 1) % 3]);
    install(&format!(r"--set nodeSelector.kubernetes\.io/hostname={spared}"));
    let _restore = Finally(|| install(""));

    let number = dark.trim_start_matches("node-");
    run(&format!("{testbed} cut {number}"));
    let cut = Finally(|| drop(run(&format!("{testbed} heal {number}"))));
    await_that("a new primary", || ![old.as_str(), ""].contains(&cluster.primary(shard).as_str()));
    cluster.await_reason("cache", "WaitingForPod", "cache-");
    await_that("every slot being served", || cluster.is("Available"));
    assert_eq!(cluster.kubectl("get pods -l keyfleet.io/role=primary -o name").lines().count(), 3);
    let elsewhere = json!({"spec": {"nodeSelector": {"kubernetes.io/hostname": spared}}});
    cluster.apply("other", json!({"shards": 1, "replicas": 0, "podTemplate": elsewhere})).unwrap();
    cluster.await_reason("other", "Healthy", "");

    drop(cut);
    cluster.await_ready();
    assert_eq!(cluster.shard(shard)["replicas"], json!([old]));
    assert_eq!(cluster.keys_missing(KEYS), 0);
}
