use serde_json::{Value, json};

use crate::{items, of_kind, read, render};

const MONITORED: &str =
    "monitoring.podMonitor.enabled=true,monitoring.rules.enabled=true,monitoring.dashboard.enabled=true";

fn template(values: &str) -> Result<Vec<Value>, String> {
    render(&format!("helm template k charts/keyfleet --namespace home --set {values}"))
}

#[test]
#[ignore = "needs Helm"]
fn a_bad_value_is_refused_by_name() {
    for (values, named) in [
        ("watchNamespace=a", "watchNamespace"),
        ("watchNamespaces=a", "watchNamespaces"),
        ("watchNamespaces={Shop}", "watchNamespaces"),
        ("logLevel=loud", "logLevel"),
        ("image.tag=", "tag"),
        ("replicas=-1", "replicas"),
        ("monitoring.podMonitor.interval=30", "interval"),
        ("monitoring.rules.enabled=true,monitoring.rules.disabled={Nonesuch}", "no alert Nonesuch"),
    ] {
        let error = template(values).unwrap_err();
        assert!(error.contains(named), "{values} gave: {error}");
    }
}

#[test]
#[ignore = "needs Helm"]
fn the_values_of_an_older_release_still_render() {
    let older = template("monitoring=null,watchNamespaces=null,image.tag=1").unwrap();
    assert_eq!(older, template("image.tag=1").unwrap());
}

#[test]
#[ignore = "needs Helm"]
fn watching_some_namespaces_grants_the_same_rights_in_those_alone() {
    let (all, some) = (template("replicas=1").unwrap(), template("watchNamespaces={home,shop}").unwrap());
    assert!(of_kind(&some, "ClusterRole").is_empty() && of_kind(&some, "ClusterRoleBinding").is_empty());
    let rules = &of_kind(&all, "ClusterRole")[0]["rules"];
    let roles = of_kind(&some, "Role").into_iter().filter(|role| role["rules"] == *rules);
    assert_eq!(roles.map(|role| &role["metadata"]["namespace"]).collect::<Vec<_>>(), ["home", "shop"]);
}

#[test]
#[ignore = "needs Helm"]
fn two_renders_are_equal_and_carry_the_alerts_and_the_dashboard_unchanged() {
    let chart = template(MONITORED).unwrap();
    assert_eq!(chart, template(MONITORED).unwrap());
    assert_eq!(of_kind(&chart, "PrometheusRule")[0]["spec"], read("charts/keyfleet/monitoring/alerts.yaml")[0]);
    let dashboard = of_kind(&chart, "ConfigMap")[0]["data"]["keyfleet.json"].as_str().unwrap();
    assert_eq!(serde_json::from_str::<Value>(dashboard).unwrap(), read("charts/keyfleet/monitoring/dashboard.json")[0]);
}

#[test]
#[ignore = "needs Helm"]
fn an_alert_can_be_left_out_and_backups_can_be_weekly() {
    let values = "monitoring.rules.disabled={KeyfleetStalled},monitoring.rules.backupMaxAgeHours=170";
    let rules = of_kind(&template(&format!("{MONITORED},{values}")).unwrap(), "PrometheusRule")[0].to_string();
    assert!(rules.contains("> 170 * 3600") && !rules.contains("KeyfleetStalled"), "{rules}");
}

/// The suite on Kubernetes runs a real Prometheus with that file.
#[test]
#[ignore = "needs Helm"]
fn the_pod_monitors_scrape_as_the_plain_configuration_does() {
    let (chart, plain) = (template(MONITORED).unwrap(), read("deploy/monitoring/prometheus.yaml").remove(0));
    let (monitors, jobs) = (of_kind(&chart, "PodMonitor"), items(&plain["scrape_configs"]));
    assert_eq!(monitors.len(), jobs.len());
    for (monitor, job) in monitors.into_iter().zip(jobs) {
        let (selector, endpoint) = (&monitor["spec"]["selector"], &monitor["spec"]["podMetricsEndpoints"][0]);
        for term in job["kubernetes_sd_configs"][0]["selectors"][0]["label"].as_str().unwrap().split(',') {
            match term.split_once('=') {
                Some((label, value)) => assert_eq!(selector["matchLabels"][label], value),
                None => assert_eq!(selector["matchExpressions"], json!([{"key": term, "operator": "Exists"}])),
            }
        }
        // The Prometheus Operator writes the first three itself.
        let [port, _namespace, _pod, own @ ..] = items(&job["relabel_configs"]) else { panic!("{job}") };
        let copy = |it: &Value| json!({"action": "replace", "sourceLabels": it["source_labels"], "targetLabel": it["target_label"]});
        assert_eq!(
            endpoint["relabelings"].as_array().cloned().unwrap_or_default(),
            Vec::from_iter(own.iter().map(copy))
        );
        assert_eq!((&endpoint["port"], &endpoint["honorLabels"]), (&port["regex"], &job["honor_labels"]));
    }
}
