//! A real Prometheus, with the configuration in `deploy/monitoring`, finds and scrapes a real cluster.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::{Value, json};

use crate::cluster::{Cluster, text};
use crate::hosts::Testbed;
use crate::tools::{Finally, attempt, await_that};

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

    let (dir, alerts) = (tempfile::tempdir().unwrap(), read("charts/keyfleet/monitoring/alerts.yaml"));
    let from_outside = format!("      - role: pod\n        kubeconfig_file: {}\n", env::var("KUBECONFIG").unwrap());
    let config = read("deploy/monitoring/prometheus.yaml").replace("      - role: pod\n", &from_outside);
    fs::write(dir.path().join("prometheus.yml"), config + "global: {scrape_interval: 2s, evaluation_interval: 2s}")
        .unwrap();
    fs::write(dir.path().join("alerts.yaml"), &alerts).unwrap();
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address", ADDRESS]);
    let mut prometheus = command.arg("--log.level=error").current_dir(&dir).stdout(Stdio::null()).spawn().unwrap();
    let _stop = Finally(|| drop((prometheus.kill(), prometheus.wait())));

    cluster.await_ready();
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
