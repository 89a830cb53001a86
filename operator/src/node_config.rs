//! The config file that every node of a resource shares, and the revision of its nodes.

use keyfleet_crds::{Invalid, RedisClusterSpec};
use serde_json::json;

/// What `spec.config` may override.
const DEFAULTS: &[(&str, &str)] = &[
    ("cluster-node-timeout", "5000"),
    // One lost shard should not stop the others.
    ("cluster-require-full-coverage", "no"),
    ("repl-diskless-sync-delay", "0"),
    ("fast-failover", "yes"),
    ("shutdown-handover", "yes"),
];

const FIXED: &[(&str, &str)] = &[
    ("cluster-enabled", "yes"),
    // A replica stays in the shard that its name says.
    ("cluster-allow-replica-migration", "no"),
    ("safe-restart", "yes"),
];

/// The append-only file holds the data. An hourly snapshot is there to be copied, and the one at
/// shutdown keeps the data if `appendonly` is being turned off.
const WITH_STORAGE: &[(&str, &str)] = &[("appendonly", "yes"), ("save", "3600 1")];
const WITHOUT_STORAGE: &[(&str, &str)] = &[("save", "")];

/// Addresses and paths differ between nodes and platforms, so they are left to arguments.
pub fn render(spec: &RedisClusterSpec) -> Result<String, Invalid> {
    spec.validate()?;
    let persistence = if spec.storage.is_some() { WITH_STORAGE } else { WITHOUT_STORAGE };
    let is_overridden = |name: &str| spec.config.keys().any(|key| key.eq_ignore_ascii_case(name));
    let ours = FIXED.iter().chain(DEFAULTS).chain(persistence).filter(|(name, _)| !is_overridden(name));
    let ours = ours.map(|(name, value)| (*name, value.to_string()));
    let theirs = spec.config.iter().map(|(name, value)| (name.as_str(), value.to_string()));

    let mut file = String::new();
    for (name, value) in ours.chain(theirs) {
        let line = keyfleet_config::check_directive(name, &value)
            .and_then(|()| keyfleet_config::render_line(name, &value))
            .map_err(|error| Invalid::new(format!("spec.config[{name}]"), error))?;
        file += line.trim_end_matches('\n');
        file.push('\n');
    }
    Ok(file)
}

/// Changes exactly when the nodes must restart. It covers what the user asked for and not what the
/// operator builds from it, so a new operator restarts nothing.
pub fn revision(spec: &RedisClusterSpec, image: &str) -> String {
    let config: Vec<_> = spec.config.iter().map(|(name, value)| [name.clone(), value.to_string()]).collect();
    let resources = spec.resources.clone().unwrap_or_default();
    crate::digest::of(&json!([image, resources, spec.pod_template, config]))
}

#[cfg(test)]
mod tests {
    use keyfleet_crds::OWNED_DIRECTIVES;
    use serde_json::Value;

    use super::*;

    fn spec(value: Value) -> RedisClusterSpec {
        serde_json::from_value(value).unwrap()
    }

    #[test]
    fn a_users_directive_replaces_our_default() {
        let file = render(&spec(json!({"config": {"cluster-node-timeout": 900}}))).unwrap();
        let lines: Vec<_> = file.lines().filter(|line| line.starts_with("cluster-node-timeout")).collect();
        assert!(lines.len() == 1 && lines[0].contains("900"), "{file}");
    }

    #[test]
    fn an_unknown_key_a_bad_value_and_an_owned_key_are_refused_by_name() {
        for (name, value) in [("maxmemroy", "1"), ("maxmemory", "lots"), ("PORT", "1"), ("save", "1 1\nport 1")] {
            let error = render(&spec(json!({"config": {name: value}}))).unwrap_err();
            assert_eq!(error.field, format!("spec.config[{name}]"));
        }
        assert!(FIXED.iter().all(|(name, _)| OWNED_DIRECTIVES.contains(name)));
    }

    #[test]
    fn only_what_a_node_starts_from_changes_the_revision() {
        let of = |value| revision(&spec(value), "image");
        assert_eq!(of(json!({})), of(json!({"replicas": 3, "paused": true, "auth": {"enabled": false}})));
        assert_ne!(of(json!({})), of(json!({"config": {"hz": 20}})));
        assert_ne!(of(json!({})), of(json!({"resources": {"limits": {"cpu": 1}}})));
        assert_ne!(of(json!({})), of(json!({"podTemplate": {"spec": {"priorityClassName": "high"}}})));
        // A different value here would restart every node of every user on an operator upgrade.
        assert_eq!(of(json!({})), "f984a316de9370f8");
    }
}
