//! The life of the packaged chart, used outside the checkout.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, KEYS};
use crate::tools::{Finally, OPERATOR_NAMESPACE, attempt, await_that, image, install, run};

#[test]
#[ignore = "needs Kubernetes"]
fn data_outlives_an_uninstall_and_the_package_upgrades_the_crds_and_keeps_to_its_namespaces() {
    let (cluster, unwatched) = (Cluster::filled("chart", json!({"shards": 1})), Cluster::prepare("unwatched"));
    let before = cluster.pods(".metadata.uid");
    let _restore = Finally(|| install(""));
    run(&format!("helm uninstall --wait keyfleet --namespace {OPERATOR_NAMESPACE}"));
    assert_eq!(cluster.keys_missing(KEYS), 0);

    let (dir, (operator, tag)) = (tempfile::tempdir().unwrap(), image("operator"));
    let (registry, path) = (operator.trim_end_matches("/keyfleet-operator"), dir.path().display());
    let packaged = run(&format!("make --silent chart REGISTRY={registry} TAG={tag} CARGO_TARGET_DIR={path}"));
    let package = packaged.rsplit(' ').next().unwrap();
    let scope = format!("--namespace {OPERATOR_NAMESPACE} --set watchNamespaces={{{}}}", cluster.namespace);

    // An older chart, whose CRD lacks a field.
    let crd = dir.path().join("chart/keyfleet/files/redisclusters.yaml");
    fs::write(&crd, fs::read_to_string(&crd).unwrap().replace(" paused:", " older:")).unwrap();
    run(&format!("helm install keyfleet {path}/chart/keyfleet {scope} --set replicas=0"));
    let paused = json!({"apiVersion": "keyfleet.io/v1", "kind": "RedisCluster", "metadata": {"name": "p"}, "spec": {"paused": true}});
    let has_field = || cluster.attempt(&["create", "--dry-run=server", "-f", "-"], &paused.to_string()).is_ok();
    await_that("the older CRD", || !has_field());
    run(&format!("helm upgrade --wait --reset-values keyfleet {package} {scope}"));
    await_that("the newer CRD", has_field);

    unwatched.apply("cache", json!({})).unwrap();
    cluster.edit(json!({"shards": 2})).unwrap();
    cluster.await_ready();
    assert_eq!((cluster.keys_missing(KEYS), &cluster.pods(".metadata.uid")[..2]), (0, &before[..]));
    assert!(unwatched.plugin("status", "").unwrap().contains("watches this namespace"));
    let account = format!("--as=system:serviceaccount:{OPERATOR_NAMESPACE}:keyfleet-operator");
    assert!(
        attempt("kubectl", &["auth", "can-i", "get", "secrets", "-n", &unwatched.namespace, &account], "").is_err()
    );
    unwatched.kubectl("delete rediscluster cache");
}
