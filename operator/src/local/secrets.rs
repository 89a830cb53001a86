//! The Secrets of a local resource: those in its file, and those that the operator keeps in its folder.

use keyfleet_planner::{Finding, Reason};

use super::platform::Processes;
use crate::access::{Keys, PASSWORD_KEY, Secrets};
use crate::pass::credentials::generated_secret_name;

/// Stands for the Secret `NAME-auth`.
const GENERATED_PASSWORD_FILE: &str = "generated-password";

impl Secrets for Processes {
    async fn get(&self, name: &str) -> Result<Option<Keys>, Finding> {
        let resource = &self.manifest.name;
        if let Some(given) = self.manifest.secrets.get(name) {
            Ok(Some(given.clone()))
        } else if name == generated_secret_name(resource) {
            let password = self.folder.read(GENERATED_PASSWORD_FILE)?;
            Ok(password.map(|password| [(PASSWORD_KEY.to_owned(), password.into())].into()))
        } else if name == format!("{resource}-ca") || name == format!("{resource}-tls") {
            Ok(Some(self.folder.read_keys(name)?).filter(|keys| !keys.is_empty()))
        } else {
            Ok(None)
        }
    }

    async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding> {
        if self.manifest.secrets.contains_key(name) {
            let advice = format!("Secret {name} is the operator's own; give yours another name");
            return Err(Reason::NameTaken.because(advice));
        }
        match keys.get(PASSWORD_KEY).filter(|_| name == generated_secret_name(&self.manifest.name)) {
            Some(password) => Ok(self.folder.write(GENERATED_PASSWORD_FILE, password)?),
            None => Ok(self.folder.write_keys(name, &keys)?),
        }
    }

    async fn require(&self, field: &str, name: &str) -> Result<Keys, Finding> {
        let missing = format!("{field}: Secret {name} is not in this file; add it after a line with ---");
        self.get(name).await?.ok_or(Reason::SecretUnusable.because(missing))
    }
}
