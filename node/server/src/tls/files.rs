//! The files that the `tls-*` directives name.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use keyfleet_config::Config;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_FOLDER_ENTRIES: usize = 4096;

#[derive(Clone, PartialEq)]
pub struct File {
    /// The directive and the path, with which every error starts.
    pub origin: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone, PartialEq)]
pub struct Identity {
    pub certificates: File,
    pub key: File,
}

#[derive(Clone, PartialEq)]
pub struct Files {
    pub server: Identity,
    /// For links that the node opens, if they have their own.
    pub client: Option<Identity>,
    pub authorities: Option<File>,
    /// Those of `tls-ca-cert-dir`, which may hold other files too.
    pub folder: Vec<File>,
}

/// A copy whose paths mean the same after a change of `dir`.
pub fn with_absolute_paths(config: &Config) -> Config {
    let mut config = config.clone();
    for path in [
        &mut config.tls_cert_file,
        &mut config.tls_key_file,
        &mut config.tls_client_cert_file,
        &mut config.tls_client_key_file,
        &mut config.tls_ca_cert_file,
        &mut config.tls_ca_cert_dir,
    ] {
        *path = std::path::absolute(&path).unwrap_or_default();
    }
    config
}

fn is_set(path: &Path) -> bool {
    !path.as_os_str().is_empty()
}

impl Files {
    pub fn read(config: &Config) -> anyhow::Result<Self> {
        let identity = |prefix: &str, certificates, key| {
            let certificates = File::read(&format!("{prefix}-cert-file"), certificates)?;
            anyhow::Ok(Identity { certificates, key: File::read(&format!("{prefix}-key-file"), key)? })
        };
        let (client_certificates, client_key) = (&config.tls_client_cert_file, &config.tls_client_key_file);
        let has_client = is_set(client_certificates) || is_set(client_key);
        let (file, folder) = (&config.tls_ca_cert_file, &config.tls_ca_cert_dir);
        Ok(Self {
            server: identity("tls", &config.tls_cert_file, &config.tls_key_file)?,
            client: has_client.then(|| identity("tls-client", client_certificates, client_key)).transpose()?,
            authorities: is_set(file).then(|| File::read("tls-ca-cert-file", file)).transpose()?,
            folder: if is_set(folder) { read_folder(folder)? } else { Vec::new() },
        })
    }
}

fn read_folder(folder: &Path) -> anyhow::Result<Vec<File>> {
    let origin = || format!("tls-ca-cert-dir {}", folder.display());
    let entries = std::fs::read_dir(folder).with_context(origin)?.take(MAX_FOLDER_ENTRIES + 1);
    let mut paths: Vec<PathBuf> = entries.map(|entry| anyhow::Ok(entry?.path())).collect::<Result<_, _>>()?;
    ensure!(paths.len() <= MAX_FOLDER_ENTRIES, "{}: it has more than {MAX_FOLDER_ENTRIES} entries", origin());
    paths.sort();
    paths.iter().filter(|path| path.is_file()).map(|path| File::read("tls-ca-cert-dir", path)).collect()
}

impl File {
    fn read(directive: &str, path: &Path) -> anyhow::Result<Self> {
        if !is_set(path) {
            bail!("TLS is turned on, but {directive} is not set");
        }
        let origin = format!("{directive} {}", path.display());
        let read = || {
            // Opening a pipe would wait for its writer.
            ensure!(path.metadata()?.is_file(), "it is not a file");
            let mut bytes = Vec::new();
            std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {} MiB", MAX_FILE_BYTES >> 20);
            Ok(keyfleet_config::decode_text(&bytes).into_owned())
        };
        Ok(Self { bytes: read().with_context(|| origin.clone())?, origin })
    }
}
