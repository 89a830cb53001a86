//! The fleet in `deploy/gitops`, applied and judged as Flux and Argo CD would.

use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::tools::{attempt, await_that, install_once, run};

const FLEET: &str = "--server-side --field-manager=gitops --kustomize deploy/gitops/fleet/dev";

/// What the real kstatus library says of an object, and then Argo CD's script.
fn verdicts(object: &Value) -> String {
    attempt("gitops-health", &["deploy/gitops/argocd/health/health.lua"], &object.to_string()).unwrap()
}

/// Waits for `last`, allowing nothing but progress before it, and returns the object as it then was.
fn await_verdicts(cluster: &Cluster, what: &str, last: &str) -> Value {
    let mut object = Value::Null;
    await_that(last, || {
        object = cluster.get(what);
        let now = verdicts(&object);
        assert!(now.starts_with(last) || now.starts_with("InProgress Progressing"), "{what}: {now}");
        now.starts_with(last)
    });
    object
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_fleet_is_in_progress_until_it_has_converged_fails_when_stalled_and_never_drifts() {
    install_once();
    let cluster = Cluster { namespace: "shop-dev".to_owned(), kind: "RedisCluster" };
    let applied: Value = serde_json::from_str(&run(&format!("kubectl apply {FLEET} -o json"))).unwrap();
    for resource in applied["items"].as_array().unwrap().iter().filter(|it| it["kind"] != "Namespace") {
        assert!(verdicts(resource).starts_with("InProgress Progressing"));
    }
    let sessions = await_verdicts(&cluster, "redissentinel/sessions", "Current Healthy");
    assert_eq!(sessions["status"]["updatedNodes"], 3);
    await_verdicts(&cluster, "rediscluster/cache", "Current Healthy");

    // The plugin's mark belongs to another manager, so it is no drift either.
    cluster.plugin("restart cache --no-wait", "").unwrap();
    let before = cluster.pods(".metadata.uid");
    let cache = await_verdicts(&cluster, "rediscluster/cache", "Current Healthy");
    assert_ne!(cluster.pods(".metadata.uid"), before);
    assert_eq!(run(&format!("kubectl diff {FLEET}")), "");
    run(&format!("kubectl apply {FLEET}"));
    assert_eq!(cluster.get("rediscluster/cache")["metadata"]["generation"], cache["metadata"]["generation"]);

    cluster.edit(json!({"config": {"maxmemroy": "1gb"}})).unwrap();
    assert!(verdicts(&await_verdicts(&cluster, "rediscluster/cache", "Failed Degraded")).contains("maxmemroy"));
    cluster.edit(json!({"shards": 2, "config": {"maxmemroy": null}})).unwrap();
    let status = await_verdicts(&cluster, "rediscluster/cache", "Current Healthy")["status"].take();
    assert_eq!((&status["scale"], &status["slotsToMove"]), (&json!(2), &json!(0)));
}
