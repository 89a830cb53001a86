//! The parts of a resource and of its pods that the plugin reads. Other fields are ignored, so it
//! works with older and newer operators.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::Value;

use crate::kubectl::Kubectl;

pub const KINDS: &str = "redisclusters.keyfleet.io,redissentinels.keyfleet.io";

#[derive(Deserialize)]
struct List<T> {
    items: Vec<T>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    pub name: String,
    pub namespace: String,
    pub generation: i64,
    pub labels: BTreeMap<String, String>,
    pub deletion_timestamp: Option<String>,
}

#[derive(Deserialize)]
pub struct Resource {
    pub kind: String,
    pub metadata: Metadata,
    #[serde(default)]
    pub spec: Value,
    #[serde(default)]
    pub status: Status,
    /// Set to the resource's namespace.
    #[serde(skip)]
    pub kubectl: Kubectl,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Status {
    pub observed_generation: i64,
    pub conditions: Vec<Condition>,
    pub shards: Vec<Shard>,
    pub slots_to_move: u32,
    pub nodes: u32,
    pub updated_nodes: u32,
    pub backup: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Condition {
    #[serde(rename = "type")]
    pub kind: String,
    pub status: String,
    pub reason: String,
    pub message: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Shard {
    pub primary: Option<String>,
    pub replicas: Vec<String>,
    pub slots: String,
}

impl Shard {
    pub fn has(&self, slot: u16) -> bool {
        self.slots.split(',').any(|range| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&slot))
        })
    }
}

impl Resource {
    /// Those of the namespace, or of all. `name` may start with a kind and a slash.
    pub fn list(kubectl: &Kubectl, name: Option<&str>, everywhere: bool) -> Result<Vec<Self>> {
        let listed = kubectl.json::<List<Self>>(&["get", KINDS, &format!("--all-namespaces={everywhere}")], "");
        let mut all = match listed {
            Err(error) if error.to_string().contains("doesn't have a resource type") => {
                bail!("Keyfleet is not installed in this Kubernetes cluster; install its chart, or choose a --context")
            }
            listed => listed?.items,
        };
        all.iter_mut().for_each(|it| it.kubectl = kubectl.within(&it.metadata.namespace));
        let Some(name) = name else { return Ok(all) };
        let (named, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.answers_to(name));
        match (named.is_empty(), others.is_empty()) {
            (true, true) => bail!("there is no {name}, nor any other resource here; choose a namespace with -n"),
            (true, false) => bail!("there is no {name}; choose one of: {}", references(&others)),
            _ => Ok(named),
        }
    }

    pub fn find(kubectl: &Kubectl, name: Option<&str>) -> Result<Self> {
        match <[Self; 1]>::try_from(Self::list(kubectl, name, false)?) {
            Ok([only]) => Ok(only),
            Err(none) if none.is_empty() => bail!(NONE_HERE),
            Err(several) => bail!("name one of: {}", references(&several)),
        }
    }

    pub fn read_again(&self) -> Result<Self> {
        let again: Self = self.kubectl.json(&["get", &self.full_reference()], "")?;
        Ok(Self { kubectl: self.kubectl.clone(), ..again })
    }

    fn answers_to(&self, name: &str) -> bool {
        let (kind, name) = name.split_once('/').unwrap_or((&self.kind, name));
        let kind = kind.trim_end_matches(".keyfleet.io").trim_end_matches('s');
        name == self.metadata.name && kind.eq_ignore_ascii_case(&self.kind)
    }

    pub fn reference(&self) -> String {
        format!("{}/{}", self.kind.to_lowercase(), self.metadata.name)
    }

    /// Other operators have kinds of the same names.
    pub fn full_reference(&self) -> String {
        self.reference().replace('/', ".keyfleet.io/")
    }

    pub fn is_cluster(&self) -> bool {
        self.kind == "RedisCluster"
    }

    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        let is_current = self.status.observed_generation == self.metadata.generation;
        self.status.conditions.iter().find(|each| is_current && each.kind == kind)
    }

    pub fn is(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|it| it.status == "True")
    }

    /// The nodes in the order of their shards, and then the sentinels.
    pub fn pods(&self) -> Result<Vec<Pod>> {
        let selector = format!("--selector=keyfleet.io/name={},keyfleet.io/shard", self.metadata.name);
        let mut pods = self.kubectl.json::<List<Pod>>(&["get", "pods", &selector], "")?.items;
        pods.sort_by_cached_key(|pod| (pod.shard().unwrap_or(usize::MAX), pod.metadata.name.clone()));
        Ok(pods)
    }

    pub fn primary(&self, shard: usize) -> Result<&str> {
        let primary = self.status.shards.get(shard).and_then(|shard| shard.primary.as_deref());
        primary.with_context(|| format!("shard {shard} has no primary; `kubectl keyfleet status` says why"))
    }
}

pub const NONE_HERE: &str = "there is no RedisCluster or RedisSentinel here; choose a namespace with -n";

fn references(resources: &[Resource]) -> String {
    resources.iter().map(Resource::reference).collect::<Vec<_>>().join(", ")
}

#[derive(Deserialize)]
pub struct Pod {
    pub metadata: Metadata,
    spec: Value,
    #[serde(default)]
    status: Value,
}

impl Pod {
    /// None for a sentinel.
    pub fn shard(&self) -> Option<usize> {
        self.metadata.labels.get("keyfleet.io/shard")?.parse().ok()
    }

    pub fn host(&self) -> Option<&str> {
        self.spec["nodeName"].as_str()
    }

    /// Whether nodes know it by this address or hostname.
    pub fn is_at(&self, host: &str) -> bool {
        self.status["podIP"] == host || host.split('.').next() == Some(&self.metadata.name)
    }

    /// Why its node does not run, in Kubernetes's word.
    pub fn trouble(&self) -> Option<&str> {
        let mut containers = self.status["containerStatuses"].as_array().into_iter().flatten();
        let state = containers.find(|it| it["name"] == "node").map_or(&Value::Null, |node| &node["state"]);
        match self.metadata.deletion_timestamp {
            Some(_) => Some("Terminating"),
            None if state["running"].is_object() => None,
            None => state["waiting"]["reason"].as_str().or(state["terminated"]["reason"].as_str()).or(Some("Pending")),
        }
    }
}
