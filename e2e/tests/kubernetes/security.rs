use serde_json::json;

use crate::cluster::{Cluster, text};
use crate::data::Cli;
use crate::hosts::Testbed;
use crate::tools::{OPERATOR_NAMESPACE, attempt, await_that, run};

/// The certificate that a new handshake shows, if it is good for `name`.
fn certificate(cli: &Cli, address: &str, name: &str) -> Option<String> {
    let authority = cli.folder.path().join("ca.crt");
    let line = format!(
        "s_client -connect {address} -verify_return_error -verify_hostname {name} -CAfile {}",
        authority.display()
    );
    let printed = attempt("openssl", &line.split(' ').collect::<Vec<_>>(), "").ok()?;
    Some(printed.split_once("BEGIN CERTIFICATE")?.1.split_once("END CERTIFICATE")?.0.to_owned())
}

#[test]
#[ignore = "needs Kubernetes"]
fn passwords_and_certificates_change_with_no_restart_and_no_secret_shows() {
    let Some(_) = Testbed::find() else { return };
    let cluster = Cluster::prepare("security");
    let (first, second) = ("first \"pass\" $(POD_IP) #é", "second-pass");
    let users = |rules: &str| json!([{"name": "app", "secretName": "app", "rules": rules}]);
    cluster
        .apply("cache", json!({"shards": 2, "tls": {"enabled": true}, "users": users("~* +@all"), "networkPolicy": {}}))
        .unwrap();
    cluster.await_reason("cache", "SecretUnusable", "spec.users[app].secretName: create the Secret app");
    cluster.put_secret("app", &[("password", first)]);
    cluster.await_ready();
    assert_eq!(cluster.get("networkpolicy/cache")["spec"]["ingress"].as_array().unwrap().len(), 4);
    assert!(cluster.edit(json!({"tls": null})).unwrap_err().contains("cannot be turned on or off"));

    let (pods, authority) = (cluster.pods(".metadata.name"), cluster.secret_value("cache-tls", "ca.crt"));
    let (service, admin) = (format!("cache.{}.svc.cluster.local", cluster.namespace), cluster.cli("cache", true));
    let app = |password: &str| Cli::new(password).with(&["-c", "--user", "app"]).trusting(&authority);
    let addresses: Vec<_> = pods.iter().map(|pod| cluster.address(pod)).collect();
    let works =
        |password: &str| addresses.iter().all(|address| app(password).run(address, "SET a 1") == Ok("OK".into()));
    assert!(works(first) && certificate(&admin, &format!("{service}:6379"), &service).is_some());
    assert!(
        admin
            .run(&addresses[0], "CLUSTER SLOTS")
            .unwrap()
            .contains(&format!(".cache-nodes.{}.svc\n6379", cluster.namespace))
    );
    let stranger = Cli::new(first)
        .trusting(&std::fs::read_to_string(keyfleet_testkit::Authority::default().path("ca.crt")).unwrap());
    assert!(stranger.run(&addresses[0], "PING").unwrap_err().contains("certificate verify failed"));
    let syncs = || {
        addresses
            .iter()
            .map(|it| admin.run(it, "INFO stats").unwrap())
            .flat_map(|info| {
                info.lines().filter(|line| line.starts_with("sync_")).map(String::from).collect::<Vec<_>>()
            })
            .collect::<Vec<_>>()
    };
    let before = (cluster.pods(".status.containerStatuses[0].containerID"), syncs());

    let shown = || {
        let name = |pod| format!("{pod}.cache-nodes.{}.svc", cluster.namespace);
        pods.iter()
            .zip(&addresses)
            .map(|(pod, address)| certificate(&admin, address, &name(pod)).unwrap())
            .collect::<Vec<_>>()
    };
    let (old, began) = (shown().swap_remove(0), std::time::Instant::now());
    cluster.kubectl("delete secret cache-tls");
    await_that("the renewed certificate", || !shown().contains(&old));
    eprintln!("every node showed the renewed certificate after {:.1?}", began.elapsed());

    cluster.put_secret("app", &[("password", second)]);
    cluster.edit(json!({"users": users("~* +nosuch")})).unwrap();
    cluster.await_reason("cache", "InvalidSpec", "spec.users[app].rules");
    await_that("the new password", || works(second));
    assert!(works(first) && cluster.status()["oldPasswordsExpireTime"].is_string());
    cluster.edit(json!({"users": users("~* +@all"), "auth": {"overlapSeconds": 2}, "networkPolicy": null})).unwrap();
    await_that("the overlap's end", || !works(first) && cluster.status()["oldPasswordsExpireTime"].is_null());
    cluster.await_ready();
    assert!(works(second) && cluster.kubectl("get networkpolicies -o name").is_empty());
    assert_eq!((cluster.pods(".status.containerStatuses[0].containerID"), syncs()), before);

    let public = [
        cluster.kubectl("get keyfleet,pods,statefulsets,configmaps,events -o json"),
        cluster.kubectl("logs -l keyfleet.io/name --tail=-1"),
        run(&format!("kubectl logs -n {OPERATOR_NAMESPACE} -l app.kubernetes.io/name=keyfleet-operator --tail=-1")),
    ];
    let own = ["password", "operator-password", "bus-secret"].map(|key| cluster.secret_value("cache-nodes", key));
    for secret in own.iter().map(String::as_str).chain(["#é", second, "PRIVATE KEY"]) {
        assert!(!public.iter().any(|text| text.contains(secret)), "{secret} shows");
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn clients_outside_are_given_node_ports_by_a_cluster_and_by_sentinels() {
    let Some(_) = Testbed::find() else { return };
    let (cluster, access) = (Cluster::prepare("outside"), json!({"type": "NodePort"}));
    cluster.apply("cache", json!({"shards": 2, "replicas": 0, "externalAccess": access})).unwrap();
    cluster.create(
        "RedisSentinel",
        "pair",
        json!({"replicas": 1, "sentinel": {"count": 1}, "tls": {}, "externalAccess": access}),
    );
    cluster.kubectl("wait --for=condition=Ready --timeout=180s rediscluster/cache redissentinel/pair");
    let outside = |pod: &str| {
        let port = &cluster.get(&format!("service/{pod}"))["spec"]["ports"][0]["nodePort"];
        format!("{}:{port}", text(&cluster.get(&format!("pod/{pod}"))["status"]["hostIP"]))
    };
    let (cli, seed) = (cluster.cli("cache", false), outside("cache-0-0"));
    await_that("the node ports' routes", || {
        ["a", "b"].iter().all(|key| cli.run(&seed, &format!("SET {key} 1")).is_ok())
    });
    let map = cli.run(&seed, "CLUSTER SLOTS").unwrap().replace('\n', ":");
    assert!(map.contains(&seed) && map.contains(&outside("cache-1-0")), "{map}");

    let (pair, sentinel) = (cluster.cli("pair", true), outside("pair-sentinel-0"));
    let primary = || pair.run(&sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster").map(|it| it.replace('\n', ":"));
    await_that("the primary's address", || primary() == Ok(outside("pair-0-0")));
    cluster.kubectl("delete pod pair-0-0");
    await_that("a write to its successor", || {
        primary() == Ok(outside("pair-0-1")) && pair.run(&outside("pair-0-1"), "SET a 1").is_ok()
    });

    cluster.edit(json!({"externalAccess": null})).unwrap();
    cluster.await_ready();
    assert!(cluster.attempt(&["get", "service", "cache-0-0"], "").is_err());
    assert!(cli.run(&cluster.address("cache-0-0"), "CLUSTER NODES").unwrap().contains(&cluster.address("cache-1-0")));
}
