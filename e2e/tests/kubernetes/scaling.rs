use std::collections::BTreeSet;

use serde_json::json;

use crate::cluster::{Cluster, KEYS, text};
use crate::hosts;
use crate::tools::{OPERATOR_NAMESPACE, await_that, run};

#[test]
#[ignore = "needs Kubernetes"]
fn a_drain_and_three_to_five_to_two_shards_with_an_operator_restart_lose_no_acknowledged_write() {
    let cluster = Cluster::filled("shards", json!({"storage": {"size": "1Gi"}}));
    let hosts_of = |pods: &[String]| pods.iter().map(|pod| cluster.host_of(pod)).collect::<BTreeSet<_>>().len();
    assert_eq!(hosts_of(&[0, 1, 2].map(|shard| cluster.primary(shard))), 3);
    for shard in 0..3 {
        assert_eq!(hosts_of(&[cluster.primary(shard), text(&cluster.shard(shard)["replicas"][0])]), 2);
        assert_eq!(cluster.get(&format!("poddisruptionbudget/cache-{shard}"))["spec"]["maxUnavailable"], 1);
    }
    hosts::drain(&cluster);

    let load = cluster.load();
    cluster.kubectl("scale rediscluster/cache --replicas=5");
    await_that("the first move", || cluster.status()["scale"].as_u64() > Some(3));
    run(&format!("kubectl -n {OPERATOR_NAMESPACE} delete pods --all"));
    eprintln!("the operator stopped with {} slots to move", cluster.status()["slotsToMove"]);
    cluster.await_ready();
    load.check("3 to 5 shards");
    assert_eq!((cluster.status()["scale"].as_u64(), cluster.keys_missing(KEYS)), (Some(5), 0));

    cluster.edit_under_load(json!({"shards": 2}));
    for kind in ["statefulsets", "poddisruptionbudgets"] {
        assert_eq!(cluster.kubectl(&format!("get {kind} -o jsonpath={{.items[*].metadata.name}}")), "cache-0 cache-1");
    }
    await_that("the emptied volumes' removal", || cluster.kubectl("get pvc -o name").lines().count() == 4);
    assert_eq!(cluster.keys_missing(KEYS), 0);
    cluster.assert_sound();
}
