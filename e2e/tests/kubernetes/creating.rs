use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::cluster::{Cluster, KEYS};
use crate::tools::{await_that, run, stop_operator};

const APPLY_EXAMPLE: &str = "apply -f deploy/examples/cluster.yaml";
const WAIT: &str = "wait --for=condition=Ready --timeout=180s rediscluster/cache";

#[test]
#[ignore = "needs Kubernetes"]
fn the_example_serves_ten_thousand_keys_through_a_lost_primary_and_its_own_deletion() {
    let cluster = Cluster::prepare("example");
    cluster.start_client();
    let applied = Instant::now();
    cluster.kubectl(APPLY_EXAMPLE);
    cluster.kubectl(WAIT);
    eprintln!("Ready {:.1?} after apply", applied.elapsed());

    assert_eq!(
        cluster.kubectl("get secret cache-auth -o go-template={{.data.password|base64decode}}"),
        cluster.password()
    );
    cluster.fill(10_000);
    assert_eq!(cluster.keys_missing(10_000), 0);
    cluster.assert_sound();
    assert!(cluster.redis_cli("", "-h cache PING").unwrap_err().contains("NOAUTH"));
    assert!(cluster.redis_cli(&cluster.password(), "-h cache-replicas ROLE").unwrap().starts_with("slave"));
    assert!(cluster.events("SlotsAssigned").contains("takes slots 5461-10922"));

    let old = cluster.primary(0);
    cluster.force_delete(&old);
    await_that("a successor", || cluster.events("PrimaryChanged").contains("leads shard 0"));
    cluster.await_ready();
    assert_eq!(cluster.kubectl("get pods -l keyfleet.io/role=replica -o name").lines().count(), 3);
    assert_eq!(cluster.kubectl("get pods -l keyfleet.io/role=primary -o name").lines().count(), 3);
    assert_eq!(cluster.keys_missing(10_000), 0);
    cluster.assert_sound();

    cluster.kubectl("delete rediscluster/cache");
    let ours = "-l keyfleet.io/name=cache -o name";
    await_that("the removal of what it made", || {
        cluster.kubectl(&format!("get statefulsets,pods,services,configmaps,secrets {ours}")).is_empty()
    });
    assert_eq!(cluster.kubectl(&format!("get persistentvolumeclaims {ours}")).lines().count(), 6);
    cluster.kubectl(APPLY_EXAMPLE);
    cluster.kubectl(WAIT);
    assert_eq!(cluster.keys_missing(10_000), 0);
}

/// The API server's own count of requests to write, including those that changed nothing.
pub fn writes() -> Vec<String> {
    let resources = [
        "redisclusters",
        "redissentinels",
        "poddisruptionbudgets",
        "statefulsets",
        "pods",
        "services",
        "configmaps",
        "secrets",
        "persistentvolumeclaims",
    ];
    let is_write = |line: &&str| {
        line.starts_with("apiserver_request_total{")
            && resources.iter().any(|resource| line.contains(&format!("resource=\"{resource}\"")))
            && ["APPLY", "PATCH", "PUT", "POST", "DELETE"].iter().any(|verb| line.contains(&format!("verb=\"{verb}\"")))
    };
    run("kubectl get --raw /metrics").lines().filter(is_write).map(str::to_owned).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn nothing_is_written_while_nothing_changes_and_an_edit_to_our_objects_is_undone() {
    let resources = json!({"limits": {"cpu": "0.5", "memory": "0.25Gi"}});
    let cluster = Cluster::filled("quiet", json!({"shards": 1, "resources": resources, "storage": {"size": "1.5Gi"}}));
    // A new operator knows the objects from a list, and not from having written them.
    drop(stop_operator());
    // Earlier tests' namespaces may still be on their way out. A pass comes every five seconds.
    await_that("three passes with no write", || {
        let before = writes();
        sleep(Duration::from_secs(16));
        !before.is_empty() && writes() == before
    });

    let password = cluster.password();
    cluster.kubectl("delete service/cache secret/cache-auth");
    cluster.kubectl("scale statefulset/cache-0 --replicas=3");
    await_that("the edits being undone", || {
        cluster.attempt(&["get", "service/cache", "secret/cache-auth"], "").is_ok()
            && cluster.get("statefulset/cache-0")["spec"]["replicas"] == 2
    });
    cluster.await_ready();

    // Its replacement has a new bus secret, which the running nodes must get before a new pod can join them.
    cluster.kubectl("delete secret/cache-nodes");
    cluster.force_delete(&cluster.primary(0));
    cluster.await_ready();
    assert_eq!((cluster.password(), cluster.keys_missing(KEYS)), (password, 0));
}
