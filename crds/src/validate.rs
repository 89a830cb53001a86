//! The CRD's rules again in Rust, for manifests that no API server has seen. Both share their
//! messages.

use serde_json::{Value, json};

use crate::parts::MAX_DIRECTIVES;
use crate::{
    MAX_NAME_CHARS, MAX_REPLICAS, MAX_SHARDS, OWNED_DIRECTIVES, RedisCluster, RedisClusterSpec, size_in_bytes,
};

pub(crate) const SHARDS_ARE_FIXED: &str = "cannot be changed once the cluster exists";
pub(crate) const STORAGE_IS_FIXED: &str = "cannot be added or removed once the cluster exists";
pub(crate) const CLASS_IS_FIXED: &str = SHARDS_ARE_FIXED;
pub(crate) const NO_SHRINKING: &str = "cannot shrink";
pub(crate) const SIZE_FORM: &str = "must be a size above zero in Mi, Gi, Ti, M, G or T, such as 2Gi";
pub(crate) const SECRET_NEEDS_AUTH: &str = "cannot be set while auth.enabled is false";
pub(crate) const OWNED: &str = "is set by the operator; remove it";
const NAME_FORM: &str = "must be lower-case letters, digits and '-', start with a letter, and not end in '-'";

/// A field that was refused, and why.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct Invalid {
    pub field: String,
    pub problem: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, problem: impl ToString) -> Self {
        Self { field: field.into(), problem: problem.to_string() }
    }
}

/// One entry of `x-kubernetes-validations`.
pub(crate) fn rule(cel: &str, message: &str, field_path: Option<&str>) -> Value {
    let mut rule = json!({"rule": cel, "message": message});
    if let Some(path) = field_path {
        rule["fieldPath"] = path.into();
    }
    rule
}

fn name_length() -> String {
    format!("must be at most {MAX_NAME_CHARS} characters, to leave room in the names made from it")
}

pub(crate) fn name_rules() -> Value {
    let short = format!("size(self.metadata.name) <= {MAX_NAME_CHARS}");
    let label = "self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')";
    json!([
        rule(&short, &format!("metadata.name {}", name_length()), None),
        rule(label, &format!("metadata.name {NAME_FORM}"), None),
    ])
}

fn require(holds: bool, field: &str, problem: impl ToString) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(field, problem)) }
}

impl RedisCluster {
    pub fn validate(&self) -> Result<(), Invalid> {
        let name = self.metadata.name.as_deref().unwrap_or_default();
        let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        let is_label =
            name.starts_with(|c: char| c.is_ascii_lowercase()) && !name.ends_with('-') && name.chars().all(allowed);
        require(!name.is_empty(), "metadata.name", "is required")?;
        require(is_label, "metadata.name", NAME_FORM)?;
        require(name.len() <= MAX_NAME_CHARS, "metadata.name", name_length())?;
        self.spec.validate()
    }
}

impl RedisClusterSpec {
    pub fn validate(&self) -> Result<(), Invalid> {
        let shards = format!("must be from 1 to {MAX_SHARDS}");
        require((1..=MAX_SHARDS).contains(&self.shards), "spec.shards", shards)?;
        let replicas = format!("must be from 0 to {MAX_REPLICAS}");
        require(self.replicas <= MAX_REPLICAS, "spec.replicas", replicas)?;
        let directives = format!("must have at most {MAX_DIRECTIVES} entries");
        require(self.config.len() <= MAX_DIRECTIVES, "spec.config", directives)?;
        for name in self.config.keys() {
            let owned = OWNED_DIRECTIVES.contains(&name.to_ascii_lowercase().as_str());
            require(!owned, &format!("spec.config[{name}]"), OWNED)?;
        }
        if let Some(storage) = &self.storage {
            let size = storage.size.as_str();
            let has_unit = size.trim_end_matches('i').ends_with(['M', 'G', 'T']);
            require(has_unit && size_in_bytes(size) > Some(0), "spec.storage.size", SIZE_FORM)?;
        }
        let idle_secret = self.auth.iter().any(|a| !a.enabled && a.secret_name.is_some());
        require(!idle_secret, "spec.auth.secretName", SECRET_NEEDS_AUTH)
    }

    /// Checks that a cluster made from `old` can be edited into this one.
    pub fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.shards == old.shards, "spec.shards", SHARDS_ARE_FIXED)?;
        match (&self.storage, &old.storage) {
            (None, None) => Ok(()),
            (Some(new), Some(old)) => {
                let same_class = new.storage_class_name == old.storage_class_name;
                require(same_class, "spec.storage.storageClassName", CLASS_IS_FIXED)?;
                let kept = size_in_bytes(&new.size) >= size_in_bytes(&old.size);
                require(kept, "spec.storage.size", NO_SHRINKING)
            }
            _ => Err(Invalid::new("spec.storage", STORAGE_IS_FIXED)),
        }
    }
}
