use serde_json::json;

use crate::cluster::Cluster;
use crate::tools::{Finally, OPERATOR_NAMESPACE, attempt, await_that, install, install_once, run};

fn leader() -> String {
    let holder = run(&format!(
        "kubectl -n {OPERATOR_NAMESPACE} get lease keyfleet-operator -o jsonpath={{.spec.holderIdentity}}"
    ));
    holder.split('_').next().unwrap().to_owned()
}

#[test]
#[ignore = "needs Kubernetes"]
fn one_of_two_operators_leads_and_a_successor_restarts_no_node() {
    let cluster = Cluster::filled("leader", json!({"shards": 1}));
    let before = cluster.pods(".metadata.uid");
    let _restore = Finally(|| install(""));
    install("--set replicas=2");
    let logs =
        run(&format!("kubectl -n {OPERATOR_NAMESPACE} logs -l app.kubernetes.io/name=keyfleet-operator --tail=-1"));
    assert_eq!(logs.lines().filter(|line| line.ends_with(" leading")).count(), 1);
    assert!(!logs.contains(&cluster.password()));

    let old = leader();
    run(&format!("kubectl -n {OPERATOR_NAMESPACE} delete pod {old}"));
    await_that("a new leader", || ![old.as_str(), ""].contains(&leader().as_str()));
    cluster.edit(json!({"replicas": 2})).unwrap();
    cluster.await_ready();
    assert_eq!(cluster.pods(".metadata.uid")[..2], before);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_operator_may_not_list_secrets_exec_or_edit_a_spec() {
    install_once();
    let account = format!("--as=system:serviceaccount:{OPERATOR_NAMESPACE}:keyfleet-operator");
    let may = |what: &str| {
        let arguments: Vec<_> = ["auth", "can-i", &account].into_iter().chain(what.split(' ')).collect();
        attempt("kubectl", &arguments, "").is_ok()
    };
    assert!(may("delete pods"));
    for what in ["list secrets", "create pods --subresource=exec", "patch redisclusters", "patch redissentinels"] {
        assert!(!may(what), "{what}");
    }
}
