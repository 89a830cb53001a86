use std::time::Instant;

use serde_json::json;

use crate::cluster::{Cluster, KEYS};
use crate::hosts::Testbed;
use crate::tools::await_that;

/// Does something to the primary under a Sentinel-aware client and a plain one, and waits for its return.
fn replace_primary(cluster: &Cluster, verb: &str, what: &str, harm: impl Fn(&str)) {
    let loads = ["sentinel://cache-sentinel", "cache"].map(|host| (host, cluster.start_load(verb, host)));
    let old = cluster.primary(0);
    harm(&old);
    await_that("its return as a replica", || cluster.shard(0)["replicas"].to_string().contains(&old));
    cluster.await_ready();
    loads.into_iter().for_each(|(host, load)| load.check(&format!("{what}, through {host}")));
    assert_eq!(cluster.kubectl("get pods -l keyfleet.io/role=primary -o name"), format!("pod/{}", cluster.primary(0)));
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_sentinel_example_serves_both_kinds_of_client_through_the_loss_of_its_primary() {
    let mut cluster = Cluster::prepare("sentinel");
    cluster.kind = "RedisSentinel";
    cluster.start_client();
    let refusal = cluster.apply("cache", json!({"sentinel": {"quorum": 4}})).unwrap_err();
    assert!(refusal.contains("spec.sentinel.quorum"), "{refusal}");

    let example = std::fs::read_to_string("../deploy/examples/sentinel.yaml").unwrap();
    let applied = Instant::now();
    cluster.attempt(&["apply", "-f", "-"], &example.replace("name: sessions", "name: cache")).unwrap();
    cluster.await_ready();
    eprintln!("Ready {:.1?} after apply", applied.elapsed());
    cluster.fill(KEYS);
    assert!(cluster.redis_cli("", "-h cache-sentinel -p 26379 PING").unwrap_err().contains("NOAUTH"));
    assert!(cluster.redis_cli(&cluster.password(), "-h cache-replicas ROLE").unwrap().starts_with("slave"));

    replace_primary(&cluster, "load", "a deleted pod", |pod| drop(cluster.kubectl(&format!("delete pod {pod}"))));
    if let Some(testbed) = Testbed::find() {
        replace_primary(&cluster, "confirm", "a killed process", |pod| testbed.crash(&cluster, pod));
    }

    let load = cluster.load();
    cluster.kubectl("scale redissentinel/cache --replicas=1");
    cluster.await_ready();
    load.check("2 replicas to 1");
    let report = cluster.redis_cli(&cluster.password(), "-h cache-sentinel -p 26379 INFO sentinel").unwrap();
    assert!(report.contains("slaves=1,sentinels=3"), "{report}");
    assert_eq!(cluster.keys_missing(KEYS), 0);
}
