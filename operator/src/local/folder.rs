//! The folder of a local cluster. Only its owner can enter it.
//!
//! ```text
//! lock  spec.json  status.json  node.conf  password  generated-password
//! auth.conf  bus-secret  ca.crt  ...   what the Secret NAME-nodes would hold
//! NAME-ca/  NAME-tls/   what those Secrets would hold
//! NAME-S-I/      the node's data and nodes.conf, as a pod's volume would hold them
//! NAME-S-I.log   NAME-S-I.pid
//! ```

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{self, Path, PathBuf};

use keyfleet_crds::{Spec, Status};
use serde_json::json;

use super::Error;
use super::manifest::Manifest;
use crate::access::{Keys, PASSWORD_KEY};

pub(super) const CONFIG_FILE: &str = "node.conf";

pub(super) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = |error| Error::file(path, error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let lock = File::create(path.join("lock")).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path::absolute(path).map_err(failed)?, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn password_file(&self) -> PathBuf {
        self.path.join(PASSWORD_KEY)
    }

    /// The spec that the data here was made from.
    pub fn last_spec(&self) -> Result<Option<Spec>, Error> {
        let parse = |text: String| {
            // A file that names no kind is a RedisCluster's spec alone.
            let spec = serde_json::from_str(&text).or_else(|error| match text.contains("\n  \"kind\"") {
                true => Err(error),
                false => serde_json::from_str(&text).map(Spec::RedisCluster),
            });
            spec.map_err(|error| Error::file(&self.path.join("spec.json"), error))
        };
        self.read("spec.json")?.map(parse).transpose()
    }

    pub fn write_spec(&self, spec: &Spec) -> Result<(), Error> {
        self.write("spec.json", format!("{:#}\n", json!(spec)))
    }

    /// Writes the directives that nodes start from.
    pub fn write_directives(&self, manifest: &Manifest) -> Result<(), Error> {
        self.write(CONFIG_FILE, &manifest.config.file)
    }

    /// The files of a folder within this one, but for the nodes' logs.
    pub fn read_keys(&self, folder: &str) -> Result<Keys, Error> {
        let files = fs::read_dir(self.path.join(folder)).into_iter().flatten().flatten().map(|entry| entry.path());
        let read = |path: PathBuf| {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            Ok((name, fs::read(&path).map_err(|error| Error::file(&path, error))?))
        };
        files.filter(|path| path.is_file() && path.extension().is_none_or(|it| it != "log")).map(read).collect()
    }

    pub fn write_keys(&self, folder: &str, keys: &Keys) -> Result<(), Error> {
        let path = self.path.join(folder);
        fs::create_dir_all(&path).map_err(|error| Error::file(&path, error))?;
        keys.iter().try_for_each(|(key, value)| self.write(&Path::new(folder).join(key).to_string_lossy(), value))
    }

    pub fn write_status(&self, status: &Status) -> Result<(), Error> {
        self.write("status.json", format!("{:#}\n", json!(status)))
    }

    pub fn read(&self, name: &str) -> Result<Option<String>, Error> {
        let path = self.path.join(name);
        match fs::read_to_string(&path) {
            Ok(text) => Ok(Some(text)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::file(&path, error)),
        }
    }

    /// A reader sees the old file or the new, never a part. A file that has this content is left alone.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<(), Error> {
        let path = self.path.join(name);
        if fs::read(&path).is_ok_and(|old| old == content.as_ref()) {
            return Ok(());
        }
        let draft = self.path.join(format!("{name}.new"));
        let write = || -> io::Result<()> {
            let mut file = File::create(&draft)?;
            file.write_all(content.as_ref())?;
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        write().map_err(|error| Error::file(&path, error))
    }
}

/// A path as one word for a shell, relative to the working folder where it can be.
pub(super) fn shell_word(path: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    let text = path.strip_prefix(here).unwrap_or(path).to_string_lossy();
    match text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        true => text.into_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
