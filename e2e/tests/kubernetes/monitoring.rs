//! A real Prometheus, with the configuration in `deploy/monitoring`, scrapes a real cluster.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::cluster::{Cluster, text};
use crate::hosts::Testbed;
use crate::tools::{Finally, attempt, await_that, run};

/// The testbed's network is its own, so the port is free.
const ADDRESS: &str = "127.0.0.1:9090";

fn read(path: &str) -> String {
    fs::read_to_string(format!("../{path}")).unwrap()
}

/// The values of the series that a query gives. One that is not valid fails the test.
fn query(expression: &str) -> Vec<f64> {
    match attempt("promtool", &["query", "instant", "--format=json", &format!("http://{ADDRESS}"), expression], "") {
        Ok(printed) => {
            let series: Vec<Value> = serde_json::from_str(&printed).unwrap();
            series.iter().map(|it| text(&it["value"][1]).parse().unwrap()).collect()
        }
        Err(error) if error.contains("connection refused") || error.contains("503") => Vec::new(),
        Err(error) => panic!("{expression}: {error}"),
    }
}

/// Debian's Prometheus has no Kubernetes discovery, so each job gets the pods that its selector finds now.
fn config() -> Value {
    let mut config: Value = serde_yaml::from_str(&read("deploy/monitoring/prometheus.yaml")).unwrap();
    config["global"] = json!({"scrape_interval": "2s", "evaluation_interval": "2s"});
    for job in config["scrape_configs"].as_array_mut().unwrap() {
        let discovery = job.as_object_mut().unwrap().remove("kubernetes_sd_configs").unwrap();
        let selector = text(&discovery[0]["selectors"][0]["label"]);
        let pods: Value = serde_json::from_str(&run(&format!("kubectl get pods -A -l {selector} -o json"))).unwrap();
        let has_address = |pod: &&Value| pod["status"]["podIP"].is_string();
        job["static_configs"] =
            pods["items"].as_array().unwrap().iter().filter(has_address).flat_map(targets).collect();
    }
    config
}

/// One for each port, with the labels that discovery gives it.
fn targets(pod: &Value) -> impl Iterator<Item = Value> {
    pod["spec"]["containers"][0]["ports"].as_array().unwrap().iter().map(|port| {
        let mut labels = json!({
            "__meta_kubernetes_namespace": pod["metadata"]["namespace"],
            "__meta_kubernetes_pod_name": pod["metadata"]["name"],
            "__meta_kubernetes_pod_container_port_name": port["name"],
        });
        for (name, value) in pod["metadata"]["labels"].as_object().unwrap() {
            labels[format!("__meta_kubernetes_pod_label_{}", name.replace(['.', '/', '-'], "_"))] = value.clone();
        }
        json!({"targets": [format!("{}:{}", text(&pod["status"]["podIP"]), port["containerPort"])], "labels": labels})
    })
}

fn dashboard_queries(namespace: &str) -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("charts/keyfleet/monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().filter_map(|it| it["targets"].as_array()).flatten();
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter().filter_map(|variable| {
        let (series, label) = variable["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(", ")?;
        Some(format!("{series} and {{{}!=\"\"}}", label.trim_end_matches(')')))
    });
    let values = [("$namespace", namespace), ("$resource", "cache"), ("$__rate_interval", "1m"), ("$__range", "1h")];
    let fill = |query: String| values.iter().fold(query, |query, (name, value)| query.replace(name, value));
    targets.map(|target| text(&target["expr"])).chain(variables).map(fill).collect()
}

/// Each series that the alerts read, with its labels.
fn alert_selectors(alerts: &str) -> BTreeSet<String> {
    let starts = alerts.match_indices("redis_").chain(alerts.match_indices("keyfleet_"));
    let selector = |rest: &str| {
        let end = rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap();
        rest[..if rest[end..].starts_with('{') { rest.find('}').unwrap() + 1 } else { end }].to_owned()
    };
    starts.map(|(at, _)| selector(&alerts[at..])).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_query_of_the_dashboard_and_every_series_of_the_alerts_has_data() {
    // Elsewhere a Prometheus on this machine has no route to pods.
    let Some(_) = Testbed::find() else { return };
    let cluster = Cluster::prepare("metrics");
    let size = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    let claim =
        json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "backups"}, "spec": size});
    cluster.attempt(&["apply", "-f", "-"], &claim.to_string()).unwrap();
    let spec = json!({
        "shards": 1,
        "storage": {"size": "1Gi"},
        "config": {"maxmemory": "64mb", "maxmemory-policy": "allkeys-lru"},
        "tls": {"enabled": true, "clientCertificates": true},
        "backup": {"url": "file:///cache", "claimName": "backups", "schedule": "0 3 1 1 *"},
    });
    cluster.apply("cache", spec).unwrap();
    cluster.await_ready();

    let (dir, alerts) = (tempfile::tempdir().unwrap(), read("charts/keyfleet/monitoring/alerts.yaml"));
    fs::write(dir.path().join("prometheus.yml"), config().to_string()).unwrap();
    fs::write(dir.path().join("alerts.yaml"), &alerts).unwrap();
    run(&format!("promtool check config {}/prometheus.yml", dir.path().display()));
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address", ADDRESS]);
    let mut prometheus = command.arg("--log.level=error").current_dir(&dir).stdout(Stdio::null()).spawn().unwrap();
    let _stop = Finally(|| drop((prometheus.kill(), prometheus.wait())));

    assert!(cluster.plugin("backup", "").unwrap().contains("written to file:///cache"));
    let mut empty = dashboard_queries(&cluster.namespace);
    empty.extend(alert_selectors(&alerts));
    let (count, mut rounds) = (empty.len(), 0);
    await_that("data for every query", || {
        let traffic = cluster.plugin("cli", "SET hit x\nGET hit\nGET miss\nINCR hit").unwrap_err();
        assert!(traffic.starts_with("OK\nx\n"), "{traffic}");
        empty.retain(|it| !query(it).iter().any(|value| value.is_finite()));
        rounds += 1;
        if rounds % 20 == 0 {
            eprintln!("no data yet for {empty:#?}");
        }
        empty.is_empty()
    });
    println!("{count} queries have data");

    let ours = format!("{{namespace=\"{}\"}}", cluster.namespace);
    await_that("no alert for a healthy cluster", || query(&format!("ALERTS{ours}")).is_empty());
    cluster.edit(json!({"config": {"no-such-directive": "1"}})).unwrap();
    let stalled = format!("ALERTS{ours} and ALERTS{{alertname=\"KeyfleetStalled\"}}");
    await_that("an alert for a stalled one", || !query(&stalled).is_empty());
    cluster.kubectl("delete rediscluster cache");
    await_that("its series ending with it", || query(&format!("keyfleet_resource_info{ours}")).is_empty());
}
