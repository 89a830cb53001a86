//! What makes a folder a backup. It is written last and removed first.
//!
//! ```text
//! NAME/shard-0.rdb  NAME/shard-1.rdb  ...  NAME/manifest.json
//! ```

use std::io::Read;

use keyfleet_planner::model::Slots;
use ring::digest::Context;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::storage::Storage;
use crate::task::parse_slots;

pub const FILE: &str = "manifest.json";
pub const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 4 << 20;

#[derive(Deserialize, Serialize)]
pub struct Manifest {
    pub format: u32,
    /// Retention removes only backups of its own series.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub series: Option<String>,
    pub shards: Vec<Snapshot>,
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

impl Manifest {
    pub fn read(storage: &Storage, folder: &str) -> Result<Self> {
        let path = within(folder, FILE);
        let damaged = |cause: String| Error::Damaged { file: storage.url_of(&path), cause };
        let mut bytes = Vec::new();
        let read = storage.read(&path)?.take(MAX_BYTES).read_to_end(&mut bytes);
        read.map_err(|error| Error::BadInput(error.to_string()))?;
        let manifest: Self = serde_json::from_slice(&bytes).map_err(|error| damaged(error.to_string()))?;
        let slots: Vec<_> = manifest.shards.iter().map(|shard| parse_slots(&shard.slots)).collect();
        if manifest.format != FORMAT {
            Err(Error::BadInput(format!(
                "{} has format {}; upgrade the operator",
                storage.url_of(&path),
                manifest.format
            )))
        } else if Slots::union(&slots) != Slots::all()
            || slots.iter().map(Slots::count).sum::<u32>() != Slots::all().count()
        {
            Err(damaged("its shards do not have each slot once".into()))
        } else {
            Ok(manifest)
        }
    }
}
