//! The file that `local` runs.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use k8s_openapi::api::core::v1::Secret;
use keyfleet_crds::{Invalid, Kind, Spec, yaml};
use serde_json::Value;

use super::Error;
use crate::access::Keys;
use crate::node_config::{self, NodeConfig};
use crate::topology::{self, Topology};

/// About what the API server accepts for one object.
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(PartialEq)]
pub(super) struct Manifest {
    pub name: String,
    pub spec: Spec,
    pub config: NodeConfig,
    /// Those in the file, by name.
    pub secrets: BTreeMap<String, Keys>,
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
        if documents.iter().any(|it| it["kind"] == "RedisBackup") {
            return Err(Invalid::new("kind", "a RedisBackup needs Kubernetes; use spec.backup.schedule"));
        }
        let secrets = documents.iter().filter(|it| it["kind"] == "Secret").map(secret).collect::<Result<_, _>>()?;
        Ok(Self { name, config: NodeConfig::of(topology::of(&spec))?, spec, secrets })
    }

    pub fn topology(&self) -> &dyn Topology {
        topology::of(&self.spec)
    }

    pub fn revision(&self) -> String {
        let common = self.spec.common();
        node_config::revision(common, common.image.as_deref().unwrap_or_default())
    }
}

fn secret(document: &Value) -> Result<(String, Keys), Invalid> {
    let name = document["metadata"]["name"].as_str().unwrap_or_default();
    // The parser's own message could quote a password.
    let problem = "cannot be read: `stringData` takes quoted strings, and `data` takes base64";
    let secret: Secret =
        serde_json::from_value(document.clone()).map_err(|_| Invalid::new(format!("Secret {name}"), problem))?;
    let encoded = secret.data.into_iter().flatten().map(|(key, value)| (key, value.0));
    let plain = secret.string_data.into_iter().flatten().map(|(key, value)| (key, value.into_bytes()));
    Ok((name.to_owned(), encoded.chain(plain).collect()))
}
