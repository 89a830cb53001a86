//! `status`: what the operator reports, joined with each pod's host and each node's figures.

mod gauges;
mod render;

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::Serialize;

use crate::arguments::{self, Output};
use crate::kubectl::Kubectl;
use crate::resource::{NONE_HERE, Pod, Resource};
use crate::text;
use gauges::{Gauges, Scraper};

pub const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// Also the output of `-o json`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    kind: String,
    namespace: String,
    name: String,
    ready: bool,
    reason: String,
    message: String,
    progress: Option<Progress>,
    last_backup: Option<String>,
    shards: Vec<Shard>,
    sentinels: Vec<Node>,
    #[serde(skip)]
    slot_map: Option<String>,
}

#[derive(Serialize)]
pub struct Progress {
    done: u32,
    total: u32,
    unit: &'static str,
}

#[derive(Default, Serialize)]
struct Shard {
    slots: String,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Node {
    pod: String,
    role: Option<&'static str>,
    host: Option<String>,
    keys: Option<u64>,
    used_bytes: Option<u64>,
    max_bytes: Option<u64>,
    lag_bytes: Option<u64>,
    problem: Option<String>,
}

pub fn run(kubectl: &Kubectl, options: &arguments::Status) -> Result<()> {
    let redraws = options.watch && options.output == Output::Table && io::stdout().is_terminal();
    let (mut scraper, mut slots_at_start, mut shown) = (Scraper::default(), BTreeMap::new(), String::new());
    loop {
        let resources = Resource::list(kubectl, options.name.as_deref(), options.all_namespaces)?;
        if resources.is_empty() && options.output == Output::Table {
            bail!(NONE_HERE);
        }
        let mut reports = Vec::new();
        for resource in &resources {
            let pods = resource.pods()?;
            let mut report = Report::of(resource, &pods, &scraper.read(resource, &pods));
            let slots = slots_at_start.entry((report.namespace.clone(), resource.reference())).or_default();
            report.progress = Progress::of(resource, slots);
            reports.push(report);
        }
        let page = match options.output {
            Output::Table => reports.iter().map(render::report).collect::<Vec<_>>().join("\n"),
            Output::Json => format!("{:#}\n", serde_json::json!({"items": reports})),
        };
        if page != shown {
            let gap = if shown.is_empty() { "" } else { "\n" };
            text::print(format!("{}{page}", if redraws { CLEAR_SCREEN } else { gap }))?;
            shown = page;
        }
        if !options.watch {
            return Ok(());
        }
        thread::sleep(REFRESH);
    }
}

impl Progress {
    /// Status has only the slots that are left, so `most_slots` remembers how many there were.
    pub fn of(resource: &Resource, most_slots: &mut u32) -> Option<Self> {
        let status = &resource.status;
        *most_slots = if status.slots_to_move == 0 { 0 } else { status.slots_to_move.max(*most_slots) };
        resource.condition("Ready")?;
        if status.slots_to_move > 0 {
            return Some(Self { done: *most_slots - status.slots_to_move, total: *most_slots, unit: "slots moved" });
        }
        let roll = Self { done: status.updated_nodes, total: status.nodes, unit: "nodes updated" };
        (roll.done < roll.total).then_some(roll)
    }
}

impl Report {
    fn of(resource: &Resource, pods: &[Pod], readings: &[Result<Gauges, String>]) -> Self {
        let (status, ready) = (&resource.status, resource.condition("Ready"));
        let mut shards: Vec<_> =
            status.shards.iter().map(|it| Shard { slots: it.slots.clone(), nodes: vec![] }).collect();
        let mut sentinels = Vec::new();
        for (pod, reading) in pods.iter().zip(readings) {
            let siblings = pods.iter().zip(readings).filter(|(other, _)| other.shard() == pod.shard());
            let primary = siblings.filter_map(|(_, it)| it.as_ref().ok()).find(|it| it.link_up.is_none());
            let node = Node::of(pod, reading, primary);
            match pod.shard() {
                Some(number) => {
                    shards.resize_with(shards.len().max(number + 1), Shard::default);
                    shards[number].nodes.push(node);
                }
                None => sentinels.push(node),
            }
        }
        let unread =
            "the operator has not read this spec yet; if that lasts, see that it runs and watches this namespace";
        Self {
            kind: resource.kind.clone(),
            namespace: resource.metadata.namespace.clone(),
            name: resource.metadata.name.clone(),
            ready: resource.is("Ready"),
            reason: ready.map_or("Pending", |it| &it.reason).to_owned(),
            message: ready.map_or(unread, |it| &it.message).to_owned(),
            progress: None,
            last_backup: status.backup["lastSuccessTime"].as_str().map(str::to_owned),
            slot_map: resource.is_cluster().then(|| render::slot_map(&status.shards)),
            shards,
            sentinels,
        }
    }
}

impl Node {
    /// The role is the node's own word where there is one, since the label can be seconds old.
    fn of(pod: &Pod, reading: &Result<Gauges, String>, primary: Option<&Gauges>) -> Self {
        let data = reading.as_ref().ok().filter(|_| pod.shard().is_some());
        let label = pod.metadata.labels.get("keyfleet.io/role");
        let labelled = ["primary", "replica", "sentinel"].into_iter().find(|role| label.is_some_and(|it| it == role));
        let following = data.filter(|it| it.link_up == Some(true));
        Self {
            pod: pod.metadata.name.clone(),
            role: data.map(|it| if it.link_up.is_some() { "replica" } else { "primary" }).or(labelled),
            host: pod.host().map(str::to_owned),
            keys: data.map(|it| it.keys),
            used_bytes: data.map(|it| it.used_bytes),
            max_bytes: data.map(|it| it.max_bytes).filter(|bytes| *bytes > 0),
            lag_bytes: following.zip(primary).map(|(replica, primary)| primary.offset.saturating_sub(replica.offset)),
            problem: match reading {
                Err(problem) => Some(problem.clone()),
                Ok(gauges) if gauges.link_up == Some(false) => Some("not in sync with a primary".to_owned()),
                Ok(gauges) => (!gauges.is_ready).then(|| "not ready".to_owned()),
            },
        }
    }
}
