//! The password's way from the spec to the pods.
//!
//! Pods mount the Secret `NAME-nodes`, a copy that also lists the last few passwords. So the operator
//! can still log in to a node after the user's Secret has changed or gone, and move it to the new one.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use keyfleet_crds::Auth;
use keyfleet_planner::{Finding, Reason};
use kube::api::PostParams;
use kube::{Api, Client};

use super::apply::{check_ownership, failure};
use super::objects::{AUTH_CONFIG_KEY, BUS_SECRET_KEY, Owner, PASSWORD_KEY, auth_config};
use crate::passwords::{self, Passwords};

/// One password to a line.
const EARLIER_KEY: &str = "earlier";
/// The name of the Secret that the password was copied from.
const SOURCE_KEY: &str = "source";

pub(super) struct Secrets<'a> {
    api: Api<Secret>,
    owner: &'a Owner,
    copy: Option<Secret>,
}

impl<'a> Secrets<'a> {
    pub async fn read(client: &Client, owner: &'a Owner) -> kube::Result<Self> {
        let api = Api::namespaced(client.clone(), &owner.namespace);
        let copy = api.get_opt(&owner.nodes_name()).await?;
        Ok(Self { api, owner, copy })
    }

    /// What the nodes have been given so far.
    pub fn passwords(&self) -> Option<Passwords> {
        let copy = self.copy.as_ref().filter(|copy| self.check_ownership(copy).is_ok())?;
        Some(Passwords {
            current: text(copy, PASSWORD_KEY),
            bus_secret: text(copy, BUS_SECRET_KEY),
            earlier: text(copy, EARLIER_KEY).lines().map(str::to_owned).collect(),
        })
    }

    /// Brings the copy up to date with the spec.
    pub async fn refresh(&mut self, auth: Option<&Auth>) -> Result<(), Finding> {
        if let Some(copy) = &self.copy {
            self.check_ownership(copy)?;
        }
        let (source, wanted) = match auth {
            Some(Auth { enabled: false, .. }) => Default::default(),
            Some(Auth { secret_name: Some(name), .. }) => (name.clone(), self.given_password(name).await?),
            _ => (self.owner.auth_name(), self.generated_password().await?),
        };
        let passwords = Passwords::changed(self.passwords().as_ref(), wanted);
        let earlier = passwords.earlier.iter().map(|password| format!("{password}\n")).collect();
        let name = self.owner.nodes_name();
        let mut copy = self.secret(
            &name,
            [
                (AUTH_CONFIG_KEY, auth_config(&passwords.current)),
                (PASSWORD_KEY, passwords.current),
                (EARLIER_KEY, earlier),
                (BUS_SECRET_KEY, passwords.bus_secret),
                (SOURCE_KEY, source),
            ],
        );
        let written = match &self.copy {
            Some(old) if old.data == copy.data && old.metadata.owner_references.is_some() => return Ok(()),
            Some(old) => {
                copy.metadata.resource_version.clone_from(&old.metadata.resource_version);
                self.api.replace(&name, &PostParams::default(), &copy).await
            }
            None => self.api.create(&PostParams::default(), &copy).await,
        };
        self.copy = Some(written.map_err(|error| failure(&format!("Secret {name}"), &error))?);
        Ok(())
    }

    async fn given_password(&self, name: &str) -> Result<String, Finding> {
        let missing = || Reason::SecretUnusable.because(format!("spec.auth.secretName: create the Secret {name}"));
        password_in(name, &self.get(name).await?.ok_or_else(missing)?)
    }

    async fn generated_password(&self) -> Result<String, Finding> {
        let name = self.owner.auth_name();
        if let Some(secret) = self.get(&name).await? {
            // One that the user made ahead is used as it is.
            return match self.check_ownership(&secret) {
                Err(finding) if !finding.reason.stalls() => Err(finding),
                _ => password_in(&name, &secret),
            };
        }
        // If it was deleted, clients still hold its password, so that is what comes back.
        let copy = self.copy.as_ref().filter(|copy| text(copy, SOURCE_KEY) == name);
        let password = copy.map_or_else(passwords::generate, |copy| text(copy, PASSWORD_KEY));
        let secret = self.secret(&name, [(PASSWORD_KEY, password.clone())]);
        let created = self.api.create(&PostParams::default(), &secret).await;
        created.map(|_| password).map_err(|error| failure(&format!("Secret {name}"), &error))
    }

    async fn get(&self, name: &str) -> Result<Option<Secret>, Finding> {
        self.api.get_opt(name).await.map_err(|error| failure(&format!("Secret {name}"), &error))
    }

    fn check_ownership(&self, secret: &Secret) -> Result<(), Finding> {
        let what = format!("Secret {}", secret.metadata.name.as_deref().unwrap_or_default());
        check_ownership(self.owner, &what, &secret.metadata)
    }

    fn secret<const N: usize>(&self, name: &str, data: [(&str, String); N]) -> Secret {
        let data = data.map(|(key, value)| (key.to_owned(), ByteString(value.into_bytes())));
        Secret { metadata: self.owner.metadata(name), data: Some(BTreeMap::from(data)), ..Secret::default() }
    }
}

fn bytes<'a>(secret: &'a Secret, key: &str) -> &'a [u8] {
    secret.data.as_ref().and_then(|data| data.get(key)).map_or(&[], |value| &value.0)
}

fn text(secret: &Secret, key: &str) -> String {
    String::from_utf8_lossy(bytes(secret, key)).into_owned()
}

fn password_in(name: &str, secret: &Secret) -> Result<String, Finding> {
    passwords::read(bytes(secret, PASSWORD_KEY))
        .map_err(|why| Reason::SecretUnusable.because(format!("Secret {name} {why}")))
}
