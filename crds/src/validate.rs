//! The CRD's rules again in Rust, for manifests that no API server has seen. Both share their
//! messages.

use serde_json::{Value, json};

use crate::backup::MAX_KEPT;
use crate::parts::{MAX_DIRECTIVES, MAX_OVERLAP_SECONDS};
use crate::sentinel::{MAX_MASTER_NAME_CHARS, MAX_MILLISECONDS, MIN_MILLISECONDS};
use crate::{Common, Kind, MAX_REPLICAS, MAX_SENTINELS, MAX_SHARDS, OWNED_DIRECTIVES, Sentinels, Spec, size_in_bytes};

pub(crate) const FIXED: &str = "cannot be changed once the resource exists";
const STORAGE_IS_FIXED: &str = "cannot be added or removed once the resource exists";
const TLS_IS_FIXED: &str = "cannot be turned on or off once the resource exists";
pub(crate) const QUORUM_FITS: &str = "cannot be more than sentinel.count";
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

pub(crate) fn common_rules() -> Value {
    let same_tls = "(has(self.tls) && self.tls.enabled) == (has(oldSelf.tls) && oldSelf.tls.enabled)";
    json!([
        rule("has(self.storage) == has(oldSelf.storage)", STORAGE_IS_FIXED, Some(".storage")),
        rule(same_tls, TLS_IS_FIXED, Some(".tls")),
    ])
}

fn name_length(kind: Kind) -> String {
    format!("must be at most {} characters, to leave room in the names made from it", kind.max_name_chars())
}

pub(crate) fn name_rules(kind: Kind) -> Value {
    let short = format!("size(self.metadata.name) <= {}", kind.max_name_chars());
    let label = "self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')";
    json!([
        rule(&short, &format!("metadata.name {}", name_length(kind)), None),
        rule(label, &format!("metadata.name {NAME_FORM}"), None),
    ])
}

pub(crate) fn require(holds: bool, field: &str, problem: impl ToString) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(field, problem)) }
}

fn require_within(value: u32, min: u32, max: u32, field: &str) -> Result<(), Invalid> {
    require((min..=max).contains(&value), field, format!("must be from {min} to {max}"))
}

pub(crate) fn name(kind: Kind, name: &str) -> Result<(), Invalid> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    let is_label =
        name.starts_with(|c: char| c.is_ascii_lowercase()) && !name.ends_with('-') && name.chars().all(allowed);
    require(!name.is_empty(), "metadata.name", "is required")?;
    require(is_label, "metadata.name", NAME_FORM)?;
    require(name.len() <= kind.max_name_chars(), "metadata.name", name_length(kind))
}

impl Spec {
    pub fn validate(&self) -> Result<(), Invalid> {
        let replicas = match self {
            Self::RedisCluster(spec) => {
                require_within(spec.shards, 1, MAX_SHARDS, "spec.shards").and(Ok(spec.replicas))
            }
            Self::RedisSentinel(spec) => spec.sentinel.validate().and(Ok(spec.replicas)),
        };
        require_within(replicas?, 0, MAX_REPLICAS, "spec.replicas")?;
        self.common().validate()
    }

    /// Checks that a resource made from `old` can be edited into this one.
    pub fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.kind() == old.kind(), "kind", FIXED)?;
        if let (Self::RedisSentinel(new), Self::RedisSentinel(old)) = (self, old) {
            require(new.sentinel.master_name == old.sentinel.master_name, "spec.sentinel.masterName", FIXED)?;
        }
        self.common().validate_change(old.common())
    }
}

impl Sentinels {
    fn validate(&self) -> Result<(), Invalid> {
        require_within(self.count, 1, MAX_SENTINELS, "spec.sentinel.count")?;
        require_within(self.quorum(), 1, MAX_SENTINELS, "spec.sentinel.quorum")?;
        require(self.quorum() <= self.count, "spec.sentinel.quorum", QUORUM_FITS)?;
        require_within(self.parallel_syncs, 1, MAX_REPLICAS, "spec.sentinel.parallelSyncs")?;
        for (name, value) in
            [("downAfterMilliseconds", self.down_after_milliseconds), ("failoverTimeout", self.failover_timeout)]
        {
            require_within(value, MIN_MILLISECONDS, MAX_MILLISECONDS, &format!("spec.sentinel.{name}"))?;
        }
        let is_word = self.master_name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let form = format!("must be 1 to {MAX_MASTER_NAME_CHARS} letters, digits, '-', '.' and '_'");
        require(
            is_word && (1..=MAX_MASTER_NAME_CHARS).contains(&self.master_name.len()),
            "spec.sentinel.masterName",
            form,
        )
    }
}

impl Common {
    fn validate(&self) -> Result<(), Invalid> {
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
        self.validate_access()?;
        self.bootstrap.iter().try_for_each(|bootstrap| bootstrap.validate())?;
        self.backup.iter().try_for_each(|backup| require_within(backup.keep, 1, MAX_KEPT, "spec.backup.keep"))?;
        require_within(self.overlap_seconds(), 0, MAX_OVERLAP_SECONDS, "spec.auth.overlapSeconds")?;
        let idle_secret = self.auth.iter().any(|a| !a.enabled && a.secret_name.is_some());
        require(!idle_secret, "spec.auth.secretName", SECRET_NEEDS_AUTH)
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        require(self.has_tls() == old.has_tls(), "spec.tls", TLS_IS_FIXED)?;
        match (&self.storage, &old.storage) {
            (None, None) => Ok(()),
            (Some(new), Some(old)) => {
                let same_class = new.storage_class_name == old.storage_class_name;
                require(same_class, "spec.storage.storageClassName", FIXED)?;
                let kept = size_in_bytes(&new.size) >= size_in_bytes(&old.size);
                require(kept, "spec.storage.size", NO_SHRINKING)
            }
            _ => Err(Invalid::new("spec.storage", STORAGE_IS_FIXED)),
        }
    }
}
