//! What a spec means for the directives of a node with data.
//!
//! A directive that can change while a node runs goes in the file that all nodes share, and is set
//! on those that run. Any other is an argument, so that it reaches only the nodes that a roll starts.

use std::collections::BTreeMap;

use keyfleet_config::{Config, Directive, Traits};
use keyfleet_control::launch::{DEFAULTS, WITH_STORAGE, WITHOUT_STORAGE};
use keyfleet_crds::{Common, Invalid, quantity, size_in_bytes};
use serde_json::json;

use crate::topology::Topology;

const MAXMEMORY: &str = "maxmemory";
/// The rest is for buffers, fragmentation and the program. There is no fork to leave room for.
const MAXMEMORY_PERCENT_OF_LIMIT: u64 = 75;
/// Beyond this the one executor is the limit.
const MAX_IO_THREADS: u32 = 8;

/// Values by each directive's usual name.
pub type Directives = BTreeMap<&'static str, String>;

#[derive(PartialEq)]
pub struct NodeConfig {
    pub file: String,
    /// They go before the file, which overrides them.
    pub arguments: Vec<String>,
    /// As CONFIG GET gives them.
    live: Directives,
    /// Those of `live` that the user set.
    chosen: Vec<&'static str>,
}

impl NodeConfig {
    pub fn of(topology: &dyn Topology) -> Result<Self, Invalid> {
        let common = topology.common();
        let persistence = if common.storage.is_some() { WITH_STORAGE } else { WITHOUT_STORAGE };
        let ours = DEFAULTS.iter().chain(persistence).map(|(name, value)| (*name, value.to_string()));
        let ours = ours.chain(topology.directives()).map(|(name, value)| (name, value, false));
        let theirs = common.config.iter().map(|(name, value)| (name.as_str(), value.to_string(), true));

        let (mut lines, mut fixed, mut live) = (Directives::new(), Directives::new(), Directives::new());
        let (mut chosen, mut values) = (Vec::new(), Config::default());
        for (name, value, is_theirs) in ours.chain(theirs) {
            let refuse = |problem: String| Invalid::new(format!("spec.config[{name}]"), problem);
            let line = keyfleet_config::render_line(name, &value).map_err(|error| refuse(error.to_string()))?;
            let directive = Directive::find(name.as_bytes()).expect("it has just been rendered");
            if topology.owned_directives().contains(&directive.name()) {
                return Err(refuse("is set by the operator; remove it".to_owned()));
            } else if chosen.contains(&directive.name()) {
                return Err(refuse(format!("sets {} a second time", directive.name())));
            }
            chosen.extend(is_theirs.then(|| directive.name()));
            if needs_restart(directive) {
                fixed.insert(directive.name(), value);
                continue;
            }
            lines.insert(directive.name(), line + "\n");
            if is_live(directive) {
                directive.set(&mut values, value.as_bytes()).map_err(refuse)?;
                // A node takes any value, and shows the one that it uses.
                values.hz = values.hz.clamp(1, 500);
                live.insert(directive.name(), shown(directive, &values));
            }
        }
        chosen.retain(|name| live.contains_key(name));
        fixed.extend(memory_limit(common).map(|limit| (MAXMEMORY, maxmemory_for(limit))));
        if let Some(threads) = io_threads(common) {
            fixed.entry("io-threads").or_insert(threads.to_string());
        }
        let arguments = fixed.into_iter().flat_map(|(name, value)| [format!("--{name}"), value]).collect();
        Ok(Self { file: lines.into_values().collect(), arguments, live, chosen })
    }

    /// The live directives that the user sets.
    pub fn chosen(&self) -> &[&'static str] {
        &self.chosen
    }

    /// What a running node should have. Those of `once_chosen` that the spec no longer sets return to
    /// their defaults. `memory_limit` is the node's own, which during a roll is not the spec's.
    pub fn for_node(&self, once_chosen: &[String], memory_limit: Option<u64>, is_outdated: bool) -> Directives {
        let removed = once_chosen.iter().filter(|name| !self.live.contains_key(name.as_str()));
        let removed = removed.filter_map(|name| Directive::find(name.as_bytes())).filter(|it| is_live(it));
        let mut wanted: Directives = removed.map(|it| (it.name(), shown(it, &Config::default()))).collect();
        wanted.extend(memory_limit.map(|limit| (MAXMEMORY, maxmemory_for(limit))));
        wanted.extend(self.live.clone());
        let maxmemory = wanted.get(MAXMEMORY).and_then(|bytes| bytes.parse::<u64>().ok());
        // It was raised together with the limit, and must wait for the roll.
        if is_outdated && memory_limit.is_some() && maxmemory > memory_limit {
            wanted.remove(MAXMEMORY);
        }
        wanted
    }
}

fn needs_restart(directive: &Directive) -> bool {
    directive.traits.contains(Traits::FIXED) && !directive.traits.contains(Traits::NO_EFFECT)
}

fn is_live(directive: &Directive) -> bool {
    !directive.traits.intersects(Traits::FIXED | Traits::PROTECTED | Traits::SECRET)
}

fn shown(directive: &Directive, values: &Config) -> String {
    String::from_utf8_lossy(&directive.get(values)).into_owned()
}

pub fn memory_limit(common: &Common) -> Option<u64> {
    size_in_bytes(&common.resources.as_ref()?.limits.get("memory")?.to_string()).filter(|bytes| *bytes > 0)
}

/// One for each whole core of the limit. More would only be throttled.
fn io_threads(common: &Common) -> Option<u32> {
    let cores = quantity(&common.resources.as_ref()?.limits.get("cpu")?.to_string())?;
    Some((cores as u32).min(MAX_IO_THREADS)).filter(|threads| *threads > 1)
}

fn maxmemory_for(limit: u64) -> String {
    (u128::from(limit) * u128::from(MAXMEMORY_PERCENT_OF_LIMIT) / 100).to_string()
}

/// Changes exactly when the nodes must restart. It covers what the user asked for and not what the
/// operator builds from it, so a new operator restarts nothing.
pub fn revision(common: &Common, image: &str) -> String {
    let fixed = common.config.iter().filter(|(name, _)| Directive::find(name.as_bytes()).is_some_and(needs_restart));
    let fixed: Vec<_> = fixed.map(|(name, value)| [name.clone(), value.to_string()]).collect();
    let resources = common.resources.clone().unwrap_or_default();
    let mut parts = vec![json!(image), json!(resources), json!(common.pod_template), json!(fixed)];
    parts.extend(
        common.tls.iter().filter(|tls| tls.enabled && tls.client_certificates).map(|_| json!("clientCertificates")),
    );
    crate::digest::of(&parts.into())
}

#[cfg(test)]
mod tests {
    use keyfleet_crds::RedisClusterSpec;
    use serde_json::Value;

    use super::*;

    fn spec(value: Value) -> RedisClusterSpec {
        serde_json::from_value(value).unwrap()
    }

    fn config(value: Value) -> NodeConfig {
        NodeConfig::of(&spec(value)).unwrap()
    }

    #[test]
    fn a_users_directive_replaces_our_default() {
        let file = config(json!({"config": {"Cluster-Node-Timeout": 900}})).file;
        let lines: Vec<_> = file.lines().filter(|line| line.starts_with("cluster-node-timeout")).collect();
        assert_eq!(lines, ["cluster-node-timeout 900"]);
    }

    #[test]
    fn an_unknown_key_a_bad_value_and_a_key_given_twice_are_refused_by_name() {
        for (name, value) in
            [("maxmemroy", "1"), ("maxmemory", "lots"), ("save", "1 1\nport 1"), ("slave-priority", "1")]
        {
            let error = NodeConfig::of(&spec(json!({"config": {"replica-priority": 2, name: value}}))).err().unwrap();
            assert_eq!(error.field, format!("spec.config[{name}]"));
        }
    }

    #[test]
    fn maxmemory_follows_each_nodes_own_limit_unless_it_is_set() {
        let wanted =
            |config: &NodeConfig, limit, is_outdated| config.for_node(&[], limit, is_outdated).remove(MAXMEMORY);
        let following = config(json!({"resources": {"limits": {"memory": "1Gi"}}}));
        assert!(following.arguments.ends_with(&["--maxmemory".into(), (768 << 20).to_string()]));
        assert_eq!(wanted(&following, Some(400), true).unwrap(), "300");
        assert_eq!(wanted(&following, None, true), None);

        let set = config(json!({"config": {"maxmemory": "1kb"}}));
        assert_eq!(wanted(&set, Some(2000), true).unwrap(), "1024");
        assert_eq!(wanted(&set, Some(400), true), None);
    }

    #[test]
    fn a_directive_that_was_removed_returns_to_our_default_or_the_nodes() {
        let wanted = config(json!({})).for_node(&["hz".into(), "cluster-node-timeout".into()], None, false);
        assert_eq!((&*wanted["hz"], &*wanted["cluster-node-timeout"]), ("10", "5000"));
    }

    #[test]
    fn only_what_needs_a_restart_changes_the_revision() {
        let of = |value| revision(&spec(value).common, "image");
        assert_eq!(of(json!({})), of(json!({"replicas": 3, "paused": true, "auth": {"enabled": false}})));
        assert_eq!(of(json!({})), of(json!({"config": {"hz": 20, "always-show-logo": "yes"}})));
        assert_ne!(of(json!({})), of(json!({"config": {"tcp-backlog": 20}})));
        assert_ne!(of(json!({})), of(json!({"resources": {"limits": {"cpu": 1}}})));
        assert_ne!(of(json!({})), of(json!({"podTemplate": {"spec": {"priorityClassName": "high"}}})));
        // A different value here would restart every node of every user on an operator upgrade.
        assert_eq!(of(json!({})), "f984a316de9370f8");
    }
}
