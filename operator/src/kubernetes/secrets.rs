//! The Secrets of a resource's namespace.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use keyfleet_planner::Finding;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;
use tracing::debug;

use super::apply::{self, failure};
use super::children::Children;
use super::objects::{Owner, labels};
use super::platform::Pods;
use crate::access::{Credentials, Keys, Secrets};
use crate::digest;

impl Secrets for Pods<'_> {
    async fn get(&self, name: &str) -> Result<Option<Keys>, Finding> {
        let Some(secret) = read(&self.api(), name).await? else { return Ok(None) };
        match check_ownership(self.owner(), &secret) {
            // It is about to go with an earlier resource of this name. One that the user made is used as it is.
            Err(finding) if !finding.reason.stalls() => Err(finding),
            _ => Ok(Some(keys_of(&secret))),
        }
    }

    async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding> {
        let api = self.api();
        let old = read(&api, name).await?;
        write(&api, self.owner(), name, keys, old.as_ref()).await.map(drop)
    }
}

pub(super) fn keys_of(secret: &Secret) -> Keys {
    secret.data.iter().flatten().map(|(key, value)| (key.clone(), value.0.clone())).collect()
}

pub(super) fn check_ownership(owner: &Owner, secret: &Secret) -> Result<(), Finding> {
    apply::check_ownership(owner, &format!("Secret {}", secret.name_any()), &secret.metadata)
}

async fn read(api: &Api<Secret>, name: &str) -> Result<Option<Secret>, Finding> {
    api.get_opt(name).await.map_err(|error| failure(&format!("Secret {name}"), &error))
}

/// Fails if the Secret is no longer as `old` has it.
pub(super) async fn write(
    api: &Api<Secret>,
    owner: &Owner,
    name: &str,
    keys: Keys,
    old: Option<&Secret>,
) -> Result<Secret, Finding> {
    let data = Some(keys.into_iter().map(|(key, value)| (key, ByteString(value))).collect());
    let mut new = Secret { metadata: owner.metadata(name), data, ..Secret::default() };
    let written = match old {
        Some(old) => {
            check_ownership(owner, old)?;
            if old.data == new.data && old.metadata.owner_references.is_some() {
                return Ok(old.clone());
            }
            new.metadata.resource_version = old.resource_version();
            api.replace(name, &PostParams::default(), &new).await
        }
        None => api.create(&PostParams::default(), &new).await,
    };
    written.map_err(|error| failure(&format!("Secret {name}"), &error))
}

/// A kubelet looks at a pod's Secret about once a minute, and at once when the pod changes.
pub(super) async fn hasten_certificates(api: &Api<Pod>, children: &Children, credentials: &Credentials) {
    let Some(tls) = &credentials.tls else { return };
    let digest = digest::of(&json!([tls.certificate, tls.authorities]));
    let patch = Patch::Merge(json!({"metadata": {"annotations": {labels::CERTIFICATE: digest}}}));
    for pod in children.pods.values() {
        if pod.annotations().get(labels::CERTIFICATE) != Some(&digest)
            && let Err(error) = api.patch(&pod.name_any(), &PatchParams::default(), &patch).await
        {
            debug!("cannot annotate {}: {error}", pod.name_any());
        }
    }
}
