//! The operator's /metrics. The series of resources are made at each scrape from the controllers'
//! own copies, so none outlives its resource.

use std::sync::Mutex;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{Kind, Status};
use keyfleet_planner::model::{SLOT_COUNT, Slots};
use kube::ResourceExt;
use kube::api::DynamicObject;
use kube::runtime::reflector::Store;
use prometheus::core::Collector;
use prometheus::{GaugeVec, Histogram, HistogramOpts, HistogramVec, IntGauge, Opts, Registry, TextEncoder};
use serde::Deserialize;
use serde_json::Value;

const VALID: &str = "the names and labels here are constants";
const PASS_SECONDS: [f64; 8] = [0.005, 0.025, 0.1, 0.5, 2.0, 10.0, 30.0, 120.0];
const PLAN_SECONDS: [f64; 4] = [0.000_1, 0.001, 0.01, 0.1];

pub(super) struct Metrics {
    pub is_leader: IntGauge,
    pub plans: Histogram,
    passes: HistogramVec,
    stores: Mutex<Vec<(Kind, Store<DynamicObject>)>>,
}

impl Metrics {
    pub fn new() -> Self {
        let passes = HistogramOpts::new("keyfleet_operator_pass_duration_seconds", "Passes over one resource.");
        let plans = HistogramOpts::new("keyfleet_operator_plan_duration_seconds", "The planning within a pass.");
        Self {
            plans: Histogram::with_opts(plans.buckets(PLAN_SECONDS.into())).expect(VALID),
            is_leader: IntGauge::new("keyfleet_operator_leader", "Whether this operator holds the lease.")
                .expect(VALID),
            passes: HistogramVec::new(passes.buckets(PASS_SECONDS.into()), &["kind", "result"]).expect(VALID),
            stores: Mutex::default(),
        }
    }

    pub fn describe(&self, kind: Kind, store: Store<DynamicObject>) {
        // A rate needs the series to be there before its first event.
        [true, false].into_iter().for_each(|is_ok| _ = self.passes.with_label_values(&pass_labels(kind, is_ok)));
        self.stores.lock().expect("nothing panics while it holds the stores").push((kind, store));
    }

    pub fn note_pass(&self, kind: Kind, is_ok: bool, time: Duration) {
        self.passes.with_label_values(&pass_labels(kind, is_ok)).observe(time.as_secs_f64());
    }

    pub fn page(&self) -> String {
        let page = Page::new();
        for (kind, store) in self.stores.lock().expect("nothing panics while it holds the stores").iter() {
            store.state().iter().for_each(|resource| page.add(*kind, resource));
        }
        page.register(self.is_leader.clone());
        page.register(self.passes.clone());
        page.register(self.plans.clone());
        page.text()
    }
}

fn pass_labels(kind: Kind, is_ok: bool) -> [String; 2] {
    [kind.resource().kind, if is_ok { "ok" } else { "error" }.to_owned()]
}

struct Page {
    registry: Registry,
    gauges: [(&'static str, GaugeVec); GAUGES.len()],
}

/// Each name follows `keyfleet_`, and has the labels `namespace` and `resource` before its own.
const GAUGES: [(&str, &[&str], &str); 11] = [
    ("resource_info", &["kind", "reason"], "Always 1. The reason is that of the Ready condition."),
    ("resource_condition", &["condition"], "Whether a condition is true."),
    ("resource_nodes", &[], "The nodes that should run."),
    ("resource_updated_nodes", &[], "The nodes that are ready and run the current spec."),
    ("resource_uncovered_slots", &[], "The slots that no primary serves."),
    ("resource_slots_to_move", &[], "The slots that a reshard has yet to move."),
    ("resource_wanted_replicas", &[], "The replicas that the spec gives each shard."),
    ("shard_replicas", &["shard"], "The replicas in sync of a shard that has slots."),
    ("shard_slots", &["shard"], "The slots of a shard."),
    ("backup_last_success_timestamp_seconds", &[], "When the last good backup ended."),
    ("backup_scheduled_timestamp_seconds", &[], "When a resource that has a backup schedule was created."),
];

impl Page {
    fn new() -> Self {
        let gauges = GAUGES.map(|(name, labels, help)| {
            let labels = [&["namespace", "resource"], labels].concat();
            (name, GaugeVec::new(Opts::new(format!("keyfleet_{name}"), help), &labels).expect(VALID))
        });
        let page = Self { registry: Registry::new(), gauges };
        page.gauges.iter().for_each(|(_, gauge)| page.register(gauge.clone()));
        page
    }

    fn register(&self, collector: impl Collector + 'static) {
        self.registry.register(Box::new(collector)).expect(VALID);
    }

    fn add(&self, kind: Kind, resource: &DynamicObject) {
        let (namespace, name) = (resource.namespace().unwrap_or_default(), resource.name_any());
        let set = |gauge: &str, labels: &[&str], value: f64| {
            let (_, gauge) = self.gauges.iter().find(|(each, _)| *each == gauge).expect(VALID);
            gauge.with_label_values(&[&[&*namespace, &*name], labels].concat()).set(value);
        };
        let (spec, written) = (&resource.data["spec"], &resource.data["status"]);
        let status = Status::deserialize(written).unwrap_or_default();
        set("resource_info", &[&kind.resource().kind, status.condition("Ready").map_or("", |it| &it.reason)], 1.0);
        for condition in &status.conditions {
            set("resource_condition", &[&condition.kind], u8::from(status.is(&condition.kind)).into());
        }
        set("resource_nodes", &[], status.nodes.into());
        set("resource_updated_nodes", &[], status.updated_nodes.into());
        set("resource_slots_to_move", &[], status.slots_to_move.into());
        set("resource_wanted_replicas", &[], spec["replicas"].as_f64().unwrap_or_default());

        let mut uncovered = f64::from(SLOT_COUNT);
        for (number, shard) in status.shards.iter().enumerate() {
            let slots = f64::from(Slots::parse(shard.slots.split(',')).unwrap_or_default().count());
            set("shard_slots", &[&number.to_string()], slots);
            if slots > 0.0 {
                set("shard_replicas", &[&number.to_string()], shard.replicas.len() as f64);
            }
            uncovered -= if shard.primary.is_some() { slots } else { 0.0 };
        }
        set("resource_uncovered_slots", &[], uncovered.max(0.0));

        let second = |time: &Value| Some(time.as_str()?.parse::<Timestamp>().ok()?.as_second() as f64);
        if let Some(second) = second(&written["backup"]["lastSuccessTime"]) {
            set("backup_last_success_timestamp_seconds", &[], second);
        }
        if let Some(created) = resource.creation_timestamp().filter(|_| spec["backup"]["schedule"].is_string()) {
            set("backup_scheduled_timestamp_seconds", &[], created.0.as_second() as f64);
        }
    }

    fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).expect("families without series are not gathered")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_shard_without_a_primary_leaves_its_slots_uncovered_and_one_without_slots_needs_no_replica() {
        let resource = json!({
            "metadata": {"namespace": "shop", "name": "c", "creationTimestamp": "1970-01-01T00:00:05Z"},
            "spec": {"replicas": 1, "backup": {"schedule": "0 3 * * *"}},
            "status": {
                "shards": [{"primary": "c-0-0", "replicas": ["c-0-1"], "slots": "0-9,20-16383"}, {"slots": "10-19"}, {}],
                "backup": {"lastSuccessTime": "1970-01-01T00:01:00Z"},
            },
        });
        let page = Page::new();
        page.add(Kind::RedisCluster, &serde_json::from_value(resource).unwrap());
        let text = page.text().replace("namespace=\"shop\",resource=\"c\"", "");
        let series = |name| text.lines().filter_map(|line| line.strip_prefix(name)).collect::<Vec<_>>();
        assert_eq!(series("keyfleet_resource_uncovered_slots"), ["{} 10"]);
        assert_eq!(series("keyfleet_shard_replicas"), ["{,shard=\"0\"} 1", "{,shard=\"1\"} 0"]);
        assert_eq!(series("keyfleet_backup_last_success_timestamp_seconds"), ["{} 60"]);
        assert_eq!(series("keyfleet_backup_scheduled_timestamp_seconds"), ["{} 5"]);
    }
}
