//! The Secrets of a resource: those that it names, and `NAME-nodes`, which its pods mount.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use keyfleet_crds::Auth;
use keyfleet_planner::Finding;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use tracing::debug;

use super::apply::{check_ownership, failure};
use super::children::Children;
use super::objects::{Owner, labels};
use crate::access::{self, Credentials, Keys, PASSWORD_KEY, Secrets, Wanted};
use crate::digest;
use crate::nodes::Nodes;

/// The name of the Secret that the password was copied from.
const SOURCE_KEY: &str = "source";

/// No other namespace can be named through it.
pub(super) struct Namespace<'a> {
    api: Api<Secret>,
    owner: &'a Owner,
}

fn keys_of(secret: &Secret) -> Keys {
    secret.data.iter().flatten().map(|(key, value)| (key.clone(), value.0.clone())).collect()
}

impl<'a> Namespace<'a> {
    pub fn of(client: &Client, owner: &'a Owner) -> Self {
        Self { api: Api::namespaced(client.clone(), &owner.namespace), owner }
    }

    async fn secret(&self, name: &str) -> Result<Option<Secret>, Finding> {
        self.api.get_opt(name).await.map_err(|error| failure(&format!("Secret {name}"), &error))
    }

    fn check_ownership(&self, secret: &Secret) -> Result<(), Finding> {
        check_ownership(self.owner, &format!("Secret {}", secret.name_any()), &secret.metadata)
    }

    /// Fails if the Secret is no longer as `old` has it.
    async fn write(&self, name: &str, keys: Keys, old: Option<&Secret>) -> Result<Secret, Finding> {
        let data = Some(keys.into_iter().map(|(key, value)| (key, ByteString(value))).collect());
        let mut new = Secret { metadata: self.owner.metadata(name), data, ..Secret::default() };
        let written = match old {
            Some(old) => {
                self.check_ownership(old)?;
                if old.data == new.data && old.metadata.owner_references.is_some() {
                    return Ok(old.clone());
                }
                new.metadata.resource_version = old.resource_version();
                self.api.replace(name, &PostParams::default(), &new).await
            }
            None => self.api.create(&PostParams::default(), &new).await,
        };
        written.map_err(|error| failure(&format!("Secret {name}"), &error))
    }
}

impl Secrets for Namespace<'_> {
    async fn get(&self, name: &str) -> Result<Option<Keys>, Finding> {
        let Some(secret) = self.secret(name).await? else { return Ok(None) };
        match self.check_ownership(&secret) {
            // It is about to go with an earlier resource of this name. One that the user made is used as it is.
            Err(finding) if !finding.reason.stalls() => Err(finding),
            _ => Ok(Some(keys_of(&secret))),
        }
    }

    async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding> {
        self.write(name, keys, self.secret(name).await?.as_ref()).await.map(drop)
    }
}

pub(super) struct NodesSecret<'a> {
    namespace: Namespace<'a>,
    secret: Option<Secret>,
}

impl<'a> NodesSecret<'a> {
    pub async fn read(client: &Client, owner: &'a Owner) -> kube::Result<Self> {
        let namespace = Namespace::of(client, owner);
        Ok(Self { secret: namespace.api.get_opt(&owner.nodes_name()).await?, namespace })
    }

    /// What the nodes have been given so far.
    pub fn credentials(&self) -> Option<Credentials> {
        let secret = self.secret.as_ref().filter(|secret| self.namespace.check_ownership(secret).is_ok())?;
        Some(Credentials::read(&keys_of(secret)))
    }

    /// Brings it up to date with the spec, as far as that can be done.
    pub async fn refresh(&mut self, wanted: Wanted<'_>, nodes: &mut Nodes) -> Vec<Finding> {
        let source = match (&wanted.password, &wanted.common.auth) {
            (Err(_), _) => self.value(SOURCE_KEY),
            (_, Some(Auth { enabled: false, .. })) => Vec::new(),
            (_, Some(Auth { secret_name: Some(name), .. })) => name.clone().into(),
            _ => self.namespace.owner.auth_name().into(),
        };
        let (new, mut findings) =
            Credentials::refresh(self.credentials().as_ref(), wanted, &self.namespace, nodes).await;
        if let Some(mut keys) = new.map(|new| new.keys()) {
            keys.insert(SOURCE_KEY.to_owned(), source);
            match self.namespace.write(&self.namespace.owner.nodes_name(), keys, self.secret.as_ref()).await {
                Ok(written) => self.secret = Some(written),
                Err(finding) => findings.push(finding),
            }
        }
        findings
    }

    /// The default user's password, which is generated if need be.
    pub async fn wanted_password(&self, auth: Option<&Auth>) -> Result<Vec<u8>, Finding> {
        self.secret.iter().try_for_each(|secret| self.namespace.check_ownership(secret))?;
        let name = match auth {
            Some(Auth { enabled: false, .. }) => return Ok(Vec::new()),
            Some(Auth { secret_name: Some(name), .. }) => {
                return access::password_in(name, &self.namespace.require("spec.auth.secretName", name).await?);
            }
            _ => self.namespace.owner.auth_name(),
        };
        if let Some(keys) = self.namespace.get(&name).await? {
            return access::password_in(&name, &keys);
        }
        // If it was deleted, clients still hold its password, so that is what comes back.
        let password = if self.value(SOURCE_KEY) == name.as_bytes() {
            self.value(PASSWORD_KEY)
        } else {
            access::generate().into()
        };
        self.namespace.write(&name, [(PASSWORD_KEY.to_owned(), password.clone())].into(), None).await.map(|_| password)
    }

    fn value(&self, key: &str) -> Vec<u8> {
        self.secret.as_ref().and_then(|secret| keys_of(secret).remove(key)).unwrap_or_default()
    }
}

/// A kubelet looks at a pod's Secret about once a minute, and at once when the pod changes.
pub(super) async fn hasten_certificates(
    client: &Client,
    owner: &Owner,
    children: &Children,
    credentials: &Credentials,
) {
    let Some(tls) = &credentials.tls else { return };
    let digest = digest::of(&json!([tls.certificate, tls.authorities]));
    let api = Api::<Pod>::namespaced(client.clone(), &owner.namespace);
    let patch = Patch::Merge(json!({"metadata": {"annotations": {labels::CERTIFICATE: digest}}}));
    for pod in children.pods.values() {
        if pod.annotations().get(labels::CERTIFICATE) != Some(&digest)
            && let Err(error) = api.patch(&pod.name_any(), &PatchParams::default(), &patch).await
        {
            debug!("cannot annotate {}: {error}", pod.name_any());
        }
    }
}
