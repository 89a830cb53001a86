//! The Secrets of a local resource: those in its file, and those that the operator keeps as folders.

use keyfleet_crds::{Auth, Status};
use keyfleet_planner::{Finding, Reason};

use super::Error;
use super::folder::Folder;
use super::manifest::Manifest;
use crate::access::{self, Credentials, Keys, STATE_KEY, Secrets, Wanted};
use crate::nodes::Nodes;

const GENERATED_PASSWORD_FILE: &str = "generated-password";

pub(super) struct Files<'a> {
    pub manifest: &'a Manifest,
    pub folder: &'a Folder,
}

fn failed(error: Error) -> Finding {
    Reason::Refused.because(error)
}

impl Secrets for Files<'_> {
    async fn get(&self, name: &str) -> Result<Option<Keys>, Finding> {
        let is_kept = ["ca", "tls"].iter().any(|suffix| name == format!("{}-{suffix}", self.manifest.name));
        match self.manifest.secrets.get(name) {
            None if is_kept => Ok(Some(self.folder.read_keys(name).map_err(failed)?).filter(|keys| !keys.is_empty())),
            given => Ok(given.cloned()),
        }
    }

    async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding> {
        match self.manifest.secrets.contains_key(name) {
            true => {
                Err(Reason::NameTaken.because(format!("Secret {name} is the operator's own; give yours another name")))
            }
            false => self.folder.write_keys(name, &keys).map_err(failed),
        }
    }

    async fn require(&self, field: &str, name: &str) -> Result<Keys, Finding> {
        let missing = format!("{field}: Secret {name} is not in this file; add it after a line with ---");
        self.get(name).await?.ok_or(Reason::SecretUnusable.because(missing))
    }
}

impl Files<'_> {
    /// What an earlier run gave the nodes.
    pub fn credentials(&self) -> Result<Option<Credentials>, Error> {
        Ok(Some(self.folder.read_keys("")?).filter(|keys| keys.contains_key(STATE_KEY)).as_ref().map(Credentials::read))
    }

    /// Brings the files that nodes start from up to date.
    pub async fn refresh(
        &self,
        known: &mut Option<Credentials>,
        status: &Status,
        nodes: &mut Nodes,
    ) -> Result<Vec<Finding>, Error> {
        let (name, common) = (&self.manifest.name, self.manifest.spec.common());
        let password = match &common.auth {
            Some(Auth { enabled: false, .. }) => Ok(Vec::new()),
            Some(Auth { secret_name: Some(name), .. }) => {
                self.require("spec.auth.secretName", name).await.and_then(|keys| access::password_in(name, &keys))
            }
            _ => Ok(self.generated_password()?.into()),
        };
        let wanted = Wanted { name, common, status, password, addresses: Default::default(), hostnames: Vec::new() };
        let (new, findings) = Credentials::refresh(known.as_ref(), wanted, self, nodes).await;
        if let Some(new) = new.filter(|new| Some(new) != known.as_ref()) {
            self.folder.write_keys("", &new.keys())?;
            *known = Some(new);
        }
        Ok(findings)
    }

    fn generated_password(&self) -> Result<String, Error> {
        if let Some(password) = self.folder.read(GENERATED_PASSWORD_FILE)? {
            return Ok(password);
        }
        let password = access::generate();
        self.folder.write(GENERATED_PASSWORD_FILE, &password).map(|()| password)
    }
}
