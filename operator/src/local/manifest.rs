//! The file that `local` runs.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use k8s_openapi::api::core::v1::Secret;
use keyfleet_crds::{Auth, Invalid, Kind, Spec, yaml};
use serde_json::Value;

use super::Error;
use crate::node_config::{self, NodeConfig};
use crate::passwords;
use crate::topology::{self, Topology};

/// About what the API server accepts for one object.
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(PartialEq)]
pub(super) struct Manifest {
    pub name: String,
    pub spec: Spec,
    pub config: NodeConfig,
    /// None if one is to be generated, and empty if clients need none.
    pub password: Option<String>,
}

impl Manifest {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| Error::file(path, error))? as u64 > MAX_FILE_BYTES {
            return Err(Error::file(path, format!("is larger than {MAX_FILE_BYTES} bytes")));
        }
        let documents = yaml::documents(&bytes).map_err(|error| Error::file(path, error))?;
        Self::from_documents(&documents).map_err(|invalid| Error::file(path, invalid))
    }

    fn from_documents(documents: &[Value]) -> Result<Self, Invalid> {
        let resources: Vec<_> = documents.iter().filter(|it| Kind::of(it).is_some()).collect();
        let [document] = resources.as_slice() else {
            let problem =
                format!("the file must have exactly one RedisCluster or RedisSentinel, and has {}", resources.len());
            return Err(Invalid::new("kind", problem));
        };
        let (name, spec) = yaml::resource(document)?;
        let password = match &spec.common().auth {
            Some(Auth { enabled: false, .. }) => Some(String::new()),
            Some(Auth { secret_name: Some(name), .. }) => Some(password_in(documents, name)?),
            _ => None,
        };
        Ok(Self { name, config: NodeConfig::of(topology::of(&spec))?, spec, password })
    }

    pub fn topology(&self) -> &dyn Topology {
        topology::of(&self.spec)
    }

    pub fn revision(&self) -> String {
        let common = self.spec.common();
        node_config::revision(common, common.image.as_deref().unwrap_or_default())
    }
}

fn password_in(documents: &[Value], name: &str) -> Result<String, Invalid> {
    let refuse =
        |problem: &dyn std::fmt::Display| Invalid::new("spec.auth.secretName", format!("Secret {name} {problem}"));
    let document = documents.iter().find(|it| it["kind"] == "Secret" && it["metadata"]["name"] == name);
    let document = document.ok_or_else(|| refuse(&"is not in this file; add it after a line with ---"))?;
    // The parser's own message could quote the password.
    let secret: Secret = serde_json::from_value(document.clone())
        .map_err(|_| refuse(&"cannot be read: `stringData` takes quoted strings, and `data` takes base64"))?;
    let plain = secret.string_data.and_then(|mut data| data.remove("password")).map(String::into_bytes);
    let value = plain.or_else(|| Some(secret.data?.remove("password")?.0));
    passwords::read(&value.unwrap_or_default()).map_err(|why| refuse(&why))
}
