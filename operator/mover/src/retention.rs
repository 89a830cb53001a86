//! Removes old backups. It runs only after a new one is whole.

use crate::Retention;
use crate::error::{Error, Result};
use crate::manifest::{self, Manifest, within};
use crate::storage::Storage;

/// Only the files that a manifest of this series lists are removed, and never the backup `newest`.
pub fn prune(storage: &Storage, retention: &Retention, newest: &str) -> Result<()> {
    let (files, mut kept) = (storage.list()?, 1);
    let folders = files.iter().rev().filter_map(|path| manifest::folder_of(path));
    for folder in folders.filter(|folder| *folder < newest && !folder.is_empty() && !folder.contains('/')) {
        let manifest = match Manifest::read(storage, folder) {
            Ok(manifest) if manifest.series.as_ref() == Some(&retention.series) => manifest,
            Err(error @ Error::Storage { .. }) => return Err(error),
            _ => continue,
        };
        let snapshots: Vec<_> = manifest.shards.iter().map(|shard| within(folder, &shard.file)).collect();
        let present: Vec<_> = snapshots.iter().filter(|path| files.binary_search(path).is_ok()).collect();
        if kept < retention.keep {
            // One that has lost a file is no reason to remove a good one.
            kept += u32::from(present.len() == snapshots.len());
            continue;
        }
        storage.delete(&within(folder, manifest::FILE))?;
        present.into_iter().try_for_each(|path| storage.delete(path))?;
    }
    Ok(())
}
