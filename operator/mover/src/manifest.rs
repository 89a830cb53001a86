//! What makes a folder a backup. It is written last and removed first.
//!
//! ```text
//! NAME/shard-0.rdb  NAME/shard-1.rdb  ...  NAME/manifest.json
//! ```

use std::io::Read;

use keyfleet_planner::model::Slots;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::storage::Storage;
use crate::task::parse_slots;

pub const FILE: &str = "manifest.json";
const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 4 << 20;

#[derive(Deserialize, Serialize)]
pub struct Manifest {
    pub format: u32,
    /// Retention removes only backups of its own series.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub series: Option<String>,
    pub shards: Vec<Snapshot>,
    /// Shows that `shards` is as the backup wrote it. Older backups have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    checksum: Option<String>,
    /// Added by a person, who knows that this many keys in the wrong file are only copies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<u64>,
}

/// Whether a manifest's files and slots are those that the backup saw on the nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    AsWritten,
    Edited,
    Unknown,
}

#[derive(Deserialize, Serialize)]
pub struct Snapshot {
    pub file: String,
    pub slots: String,
    pub bytes: u64,
    pub sha256: String,
}

/// The path of a file in a backup's folder, which may be the storage's own.
pub fn within(folder: &str, file: &str) -> String {
    format!("{folder}/{file}").trim_start_matches('/').to_owned()
}

/// The folder of which this file is the manifest.
pub fn folder_of(path: &str) -> Option<&str> {
    if path == FILE { Some("") } else { path.strip_suffix(FILE)?.strip_suffix('/') }
}

pub fn hex(digest: Context) -> String {
    digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn shard_file(number: usize) -> String {
    format!("shard-{number}.rdb")
}

pub fn is_shard_file(name: &str) -> bool {
    let number = name.strip_prefix("shard-").and_then(|rest| rest.strip_suffix(".rdb"));
    number.is_some_and(|number| number.parse::<usize>().is_ok())
}

pub fn has_each_slot_once<'a>(shards: impl Iterator<Item = &'a str>) -> bool {
    let slots: Vec<_> = shards.map(parse_slots).collect();
    Slots::union(&slots) == Slots::all() && slots.iter().map(Slots::count).sum::<u32>() == Slots::all().count()
}

fn checksum_of(shards: &[Snapshot]) -> String {
    let mut digest = Context::new(&SHA256);
    for shard in shards {
        digest.update(format!("{} {}\n", shard.sha256, shard.slots).as_bytes());
    }
    hex(digest)
}

impl Manifest {
    pub fn new(series: Option<String>, shards: Vec<Snapshot>) -> Self {
        let checksum = Some(checksum_of(&shards));
        Self { format: FORMAT, series, shards, checksum, copies: None }
    }

    pub fn read(storage: &Storage, folder: &str) -> Result<Self> {
        let path = within(folder, FILE);
        let url = storage.url_of(&path);
        let damaged = |cause: String| Error::Damaged { file: url.clone(), cause };
        let mut bytes = Vec::new();
        let read = storage.read(&path)?.take(MAX_BYTES).read_to_end(&mut bytes);
        read.map_err(|error| Error::BadInput(error.to_string()))?;
        let manifest: Self = serde_json::from_slice(&bytes).map_err(|error| damaged(error.to_string()))?;
        if manifest.format != FORMAT {
            Err(Error::BadInput(format!("{url} has format {}; upgrade the operator", manifest.format)))
        } else if !has_each_slot_once(manifest.shards.iter().map(|shard| &*shard.slots)) {
            Err(damaged("its shards do not have each slot once".into()))
        } else {
            Ok(manifest)
        }
    }

    pub fn origin(&self) -> Origin {
        match &self.checksum {
            None => Origin::Unknown,
            Some(checksum) if *checksum == checksum_of(&self.shards) => Origin::AsWritten,
            Some(_) => Origin::Edited,
        }
    }

    /// Checks that the store has every file, at its full size.
    pub fn check_files(&self, storage: &Storage, folder: &str) -> Result<()> {
        for shard in &self.shards {
            let path = within(folder, &shard.file);
            let cause = match storage.size(&path)? {
                Some(size) if size == shard.bytes => continue,
                Some(size) => format!("it has {size} bytes, and the manifest says {}", shard.bytes),
                None => "it is missing".to_owned(),
            };
            return Err(Error::Damaged { file: storage.url_of(&path), cause });
        }
        Ok(())
    }
}
